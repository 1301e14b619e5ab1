from .learn_template import with_setup as with_setup  # FORWARD  # fmt: skip  # isort: skip
