"""The `pnr` command: argument parsing and printing.

A command imports its slow libraries inside its function, so that `pnr --help` stays quick.
"""
