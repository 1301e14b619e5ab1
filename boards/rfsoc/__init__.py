"""The RFSoC 4x2: its top level and its Vivado project."""
