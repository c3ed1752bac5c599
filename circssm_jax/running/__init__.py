"""The machinery that runs kernels: devices, seeds, chunks, pooling and when to stop."""
