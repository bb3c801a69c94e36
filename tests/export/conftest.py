import jax
import torch

jax.config.update("jax_enable_x64", True)
# The tests run in several processes already.
torch.set_num_threads(1)
