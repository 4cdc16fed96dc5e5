"""Find the plant from a test signal, while the base holds it.

`fit` judges what `arx` and `reduction` make of the record. `redesign` designs the loop for a model that passes, and
`handover` starts that loop from where the old one stands. `identifier` says when each of them runs. The signal itself
is a stage of the step: `control/exciter.py`.
"""
