"""Run a costly likelihood with the help of an emulator: small neural networks that learn log L from its calls.

Chains move and draws are screened on the emulator, and true calls check every point that counts. `host.dear_job` drives
such a run, with `rounds` for nested sampling, and `importance` for the second stage. `network`, `emulator`
and `training` define the emulator and fit it.
"""
