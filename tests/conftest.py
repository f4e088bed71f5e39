import jax

# Two CPU devices let the mesh be tested. Tests of float32 switch float64 off for themselves.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
