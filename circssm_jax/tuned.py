"""The tracker's tuned constants, each with how it was chosen.

"By score" means by the log score of forecasts on the first two thirds of the real stations in
`docs/forecasting.md`, from networks trained on their earlier rows.
"""

# The grid.

CELLS = (72, 144, 360, 720)
"""The grids on offer. Each divides the last, and the first holds readings rounded to 10°."""

CROWDED_CELL = 0.27
"""A finer grid is taken if over this share of the readings' changes fall within half a cell. Set by
judgement, like the next."""

SPIKE = 0.6, 0.05
"""Likewise if a quarter of that half holds over the first share of those changes, and the second
of all: a steady vane's readings have such a core."""

FINEST_NOISE = 0.5
"""In cells. A narrower noise would show the grid's teeth in a density."""

WIDE_NOISE = 0.29
"""In radians. With no noise narrower, an equation is learned on half the coarsest grid, whose
cells are 0.6 of this."""

# The learned transition.

TRAINED_AGES = 6
"""For how many steps the last readings shape a transition. Each costs a pass of the filter."""

USUAL_HARMONICS, TILT_HARMONICS = 8, 4
"""Of the usual direction, and of a step's tilt. By score."""

MOST_TILT = 4.0
"""A soft bound on the log of the tilt, which keeps single precision from overflowing."""

WILD_STEPS = 1e-3
"""The share of steps that go anywhere. It also hides the Fourier transform's rounding."""

FURTHEST_FEATURE = 6
"""In sds. A network is not asked about weather far beyond any that it saw."""

SPEED_KNOTS, SPEED_SD = (0.0, -0.5, -1.1), 0.7
"""Where the power law of a vane's noise may bend, in log speed over the usual one, and the prior
sd of each bend. The knots are about the median, lower quartile and lowest tenth of wind speeds."""

# Learning it.

FEATURE_JITTER = 0.4
"""The sd of noise on the standardised features, which keeps a network smooth. By score."""

LONG_AFTER_SHARE = 1 / 8
"""The share of origins that train the steps long after a reading, which have few weights."""

TYPICAL_READINGS, FEW_READINGS = 6600, 370
"""Weight decay is given at the first, about nine months of hours. Under the second, a fortnight,
a record holds too few spells of weather, and the network's decay grows by a further square."""

NETWORK_DECAY, NETWORK_DECAY_POWERS = 2.6, (0.5, 0.7)
"""The decay, and its power of the scarcity of readings above and below the typical. By score, on
those stations cut to lengths from 200 rows to nine years; so too the next two."""

DECAY_FACTORS = {"output_at_age": 7, "bias_at_age": 0.4, "hidden_bias": 0}
"""Of the network's decay, for those of its weights that differ."""

OTHER_DECAYS = {
    "bias": (0.1, 1.3),
    "bias_long_after": (0.02, 1),
    "hints": (0.2, 0.6),
    "usual": (2, 0.9),
}
"""For the other weights: the decay, and its power of the scarcity."""

NETWORK_WIDTHS = {0: 48, 20_000: 96}
"""Hidden units, from so many readings on. By score."""

MEMBERS = {0: 2, 30_000: 4}
"""Networks that are mixed, from so many steps on. Two take a core each."""

HABIT_ITERATIONS = 6, 200, 1500
"""Times the root of the readings, at least, and at most. Set so that a year trains in seconds."""

LEARNING_RATES = {
    "channels": 0.02,
    "evolution": 0.01,
    "habits": 0.01,
    "outlook": 0.007,
    "equation": 0.05,
    "curve": 0.04,
}
"""Adam's, for each kind of value. Set by judgement."""

STILL_MOVING = 0.5
"""The share of its steps' length that a drifting coefficient covers. At rest it covers little."""

# The outlook. "By outlook score" is as "by score", on the records with inputs too, out to 48 steps.

HORIZON = 48
"""The furthest lead that is trained unless another is asked for: two days of hours."""

LEAST_OUTLOOK_READINGS = 140
"""Before the cut. With fewer, a held-out block is shorter than half a day."""

FILTERED_LEADS = 8
"""Up to this lead the filter's own forecast is in the pool.

Its share has fallen to little by then.
"""

FADING = 2.0
"""Beyond the horizon, what an origin knew fades by so many e-folds in each horizon.

By judgement.
"""

PATIENCE = 3
"""For how many steps a missing input's last value stands. Set by judgement, like the next three."""

FASTEST_FLOW, LEAST_INPUT_VALUES, MOST_INPUTS = 5.0, 30, 40
"""In usual speeds; the fewest values from which an input is learned; and the most that are used."""

LEAST_BEARING = 4.5
"""The t statistic that an input must reach. Noise passes it about once in twenty-five times."""

RAYLEIGH, TIDAL_LINE, TIDAL_HOURS = 0.6, 15.0, 120.0
"""Two lines are told apart if they part by so many turns over the record; shrinkage allows less
than Rayleigh's 1. A record is tidal if a lunar line has so many times the power beside it, and
lasts so long that the sun's lines cannot pass for it. Noise reaches 4."""

YEARS_FOR_SEASONS = 1.9
"""With fewer years, a yearly term would only recall that year's weather."""

HALF_LIVES_TO_LEARN = 80
"""A running mean is read only if the record spans so many of its half-lives. A slower one takes so
few values that it fits chance, even under cross-validation. By the linear model's score on 13
tides and 36 stretches of wind, of 300 to 4,000 rows: 40 to 160 do about as well."""

RIDGES, CORRECTION_RIDGE = (0.001, 0.01, 0.05, 0.25, 1.0, 5.0, 50.0), 10.0
"""Those that cross-validation may choose for the linear model; and that of a guide's few terms."""

OUTLOOK_WIDTH, OUTLOOK_JITTER = 96, 0.35
"""Units in each of two layers, and the sd of noise on an origin's columns. By outlook score."""

OUTLOOK_DECAYS = 4000.0, 28_000.0
"""Over the number of readings. Held-out blocks choose between these. By outlook score."""

OUTLOOK_ITERATIONS, CASES_A_READING = (13, 150, 2500), 6
"""Times the root of the readings, at least, and at most; and the random cases that are made."""

LEAD_POWER = 0.25
"""Leads are drawn evenly in this power of theirs, as the early ones have most to learn."""

HIDDEN_OWN, HIDDEN_INPUTS = (0.08, 0.04), (0.08, 0.1, 0.05)
"""The shares of cases that lose their last readings, or all the past; and of those that lose one
kind of input, some inputs, or all. Set by judgement: enough to learn to fall back."""

VALIDATION_SHARE, VALIDATION_BLOCK = 0.2, 200
"""The share of the early lesson that is held out, in blocks of about so many steps."""

POOL_PRIOR = 3.0, 12.0, 2.0, 0.05
"""The cases granted to the filter, the networks, the linear model and persistence before any is
seen. By outlook score."""

MOST_HEDGE, FEW_SPELLS, EARLY_IN_SPELL = 0.6, (45.0, 15.0), 0.15
"""The sturdiest member at short leads, and persistence, are given up to this share of the pool
outright; half as much in a record of so many spells of weather. That of persistence halves again at
a lead of this share of a spell. By outlook score, on 17 stretches of 340 to 3,000 rows, and on the
whole of the buoy, Jena and the two tides."""

TIDE_LINEAR_SHARE, TIDE_HALF_HOURS = 0.3, 48.0
"""For a tide, the linear model is given this share of the pool outright; and its harmonics alone
are given half at this lead. By outlook score, on three simulated tides and three stretches of the
real ones' training parts."""

EARLY_VOTES = 0.3
"""The early networks' vote beside those that learned all rows: their share of the training."""

# Checking it.

HELD_OUT_SHARE, HELD_OUT_READINGS = 0.12, (20, 1500)
"""The last readings, which one network does not see; and their least and greatest number. Set by
judgement: enough to score on, and little for that network to lose."""

SHARPNESS_ROWS, SHARPNESS_BLOCKS = 24, 42
"""Forecasts are sharpened or flattened by the outcomes in so many blocks of so many rows: six weeks
of hours. Memories of 500 and 2,000 rows score alike. The blocks are part of the stored format."""

LOG_POWER_SD, OUTCOME_WEIGHT = 0.15, 0.5
"""The prior sd of the log of the power that does so; and what an outcome counts for, as errors come
in spells. Set by judgement."""

RECENT_ROWS, RECENT_EVERY = 500, 168
"""A tracker scores so many of its latest rows, each time it has taken so many more: three weeks of
hours, once a week. Set by judgement."""

# Sensors. "On trials" means by trouble planted in a mast's and a farm's records, with other seeds
# than those of the manual's figures.

OFFSET_CELLS = 180
"""The grid of a sensor's offset. At 2°, a cell is about the noise of a good vane."""

HOURS_BETWEEN = {
    "jumps": 8766.0 / 2,
    "drifts": 4 * 8766.0,
    "astray": 20 * 24.0,
    "frozen": 60 * 24.0,
}
"""For one sensor, the mean time from one such trouble to the next. About what the farm shows."""

HOURS_LASTING = {"drifts": 5 * 24.0, "astray": 3.0, "frozen": 12.0}
"""How long each lasts on average."""

HOURS_A_CELL = 24.0
"""A drifting offset moves by a cell in this time, on average. On trials."""

UNDATED_HOURS = 1 / 6
"""What a row is taken to last if the series has no dates: a wind logger's ten minutes."""

WILD_READINGS, NOISE_FREEDOM = 0.01, 4
"""The share of a working sensor's readings that are uniform, and the degrees of freedom of the
Student noise of the rest. With 3, too many wild readings passed for noise. On trials."""

STILL_DEGREES, FROZEN_STILL = 1.5, 0.97
"""A reading is still if it moved less than this; and the share of a frozen sensor's that are. An
iced vane trembles by about half a degree."""

STILLNESS_WEIGHT = 0.5
"""The power on the evidence of stillness, as a working sensor too is still in spells."""

FROZEN_FIT = 0.3
"""How well a still reading fits "frozen", as a share of the best that it can fit "working". The
mean fit of a working sensor is 0.5, so agreement with the others tells mildly against ice."""

LEAST_TEMPERING = 1 / 30
"""However long a sensor's errors last, a row counts as this much of an independent one."""

SMALLEST_STEP_DEGREES = 4.0
"""A smaller jump is followed, but not called a step. It is two cells."""

EXCURSION_DEGREES, EXCURSION_HOURS, EXCURSION_RETURN = 16.0, 96.0, 0.3
"""A change of offset is no step if it stays under the first, and within the second has come back to
within that share of its height. The farm's turbines show several such changes each summer."""

SAME_MOVE = {"jump": (2.5, 0.0), "drift": (1.5, 0.12)}
"""Sensors whose offsets changed alike may all have kept still: to within so many degrees, and
this share of the whole change, since one sensor's drift leaks into the others'."""

EXTRA_MOVER_ODDS = {"jump": 0.003, "drift": 0.01}
"""The odds that one more sensor moved, and by just that much: a tenth, times the chance of so close
a match among sizes spread over 150° for a jump and 30° for a drift."""

LEAST_DOUBT = 0.015
"""Intervals hold every account of who moved that has this probability. On trials."""

APART_DEGREES = 10.0
"""A column reads another angle if its lasting difference from the first exceeds both this and the
first's own step. Between that mast's vanes, and that farm's turbines, it is under half of it."""


def by_size(table: dict[int, int], size: int) -> int:
    """The entry of a table like `MEMBERS` that holds at this size."""
    return table[max(start for start in table if start <= size)]
