# The quick checks. Types and tests need the whole environment, and are left to .ci/run.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        types_or: [python, jupyter]
        additional_dependencies: &ruff ["ruff~=0.17.8"]  # As in pyproject.toml.
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        types_or: [python, jupyter]
        additional_dependencies: *ruff
      - id: recorded-files
        name: recorded models and results are never rewritten
        entry: git diff --cached --exit-code --stat --diff-filter=DMR -- tests/data
        language: system
        always_run: true
        pass_filenames: false
