"""The functions and classes that users call, which check their input and join the layers."""
