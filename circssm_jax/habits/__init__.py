"""The learned transition: a station's cycles, the features of its past, and their network."""
