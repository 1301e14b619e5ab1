"""What the blocks are built from: pipelining, arithmetic and memories."""
