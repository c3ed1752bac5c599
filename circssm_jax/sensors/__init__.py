"""Sensors of one angle, each with a hidden offset and a hidden health.

`hidden_state` is the model of one sensor. `watching` runs it forward for all sensors together, for
updates and held-out scores. `hindsight` smooths it for the tables, and gives a `survey.Survey`.
"""
