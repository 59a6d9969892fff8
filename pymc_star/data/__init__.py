"""The one place where data comes in: tables are checked here and leave as arrays."""
