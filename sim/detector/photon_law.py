from .light_source import photon_distribution as photon_law  # noqa  # FORWARD  # fmt: skip  # isort: skip
