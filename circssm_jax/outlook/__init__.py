"""Direct forecasts of every lead, from a station's past and its other inputs.

`setting` turns rows into what is known at an origin and at a target. `linear` and `mixture`
forecast from those, and `blend` pools them with the filter's own forecast.
"""
