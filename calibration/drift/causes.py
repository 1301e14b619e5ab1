from .assess import changes_in_words as changes_in_words  # FORWARD  # fmt: skip  # isort: skip
