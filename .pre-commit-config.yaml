# These run the ruff that `make lint` installs, so that both always agree.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: make --silent ruff
        language: system
        types: [python]
        pass_filenames: false
