"""Turn the user's files or data frames into a cohort Dataset. Start reading at `check_inputs` in `checked.py`.

This package refuses input that cannot be analysed. Doubts about a readable study belong to `afdask.checks`.
"""
