"""What all results share: prediction, margins, effects, their uncertainty, and summaries."""
