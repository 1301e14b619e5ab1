"""The FPGA core, its integer model, the register map and the bus adapters.

A *beat* is the samples that arrive in one clock, and a *lane* is a sample's place in its beat. Every block
takes a beat in every clock. A *step* is one clock of work on a trigger's windows. A *stage* counts the clocks
since a step left the pipeline's front (see `Stages`). A *bank* is a set of coefficients, for one range of
trigger phases. In register names, a *spot* is a waveform that is sampled during a normal run, and
*no verdict* means a click without a photon number.
"""
