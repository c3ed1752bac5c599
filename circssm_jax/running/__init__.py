"""The machinery that runs kernels: devices, seeds, chunks, restarts and when to stop."""
