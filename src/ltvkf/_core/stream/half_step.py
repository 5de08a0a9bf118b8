"""An update or a prediction as a function from one belief to another.

A stream can only go forward, whereas a late measurement must start again from an earlier belief.
The three paths are those of the stream.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ltvkf._core.kalman.records import Diffuse, Moments, Root
from ltvkf._core.kalman.step_table import pack, pack_belief, unpack_belief
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.model.step_terms import Part, terms_at
from ltvkf._core.run.diffuse import AnyBelief
from ltvkf._core.stream.general import advance, read_data
from ltvkf._core.stream.planned import Plans
from ltvkf._core.stream.state import Settings, State
from ltvkf._core.stream.unrolled import LARGEST_UNROLLED, NOT_UNROLLED, term_slices, unroll_model

#: A step's values, as `step_table` lays them out. They end with a mean and a covariance.
Values: TypeAlias = Array | tuple[float, ...]
#: A belief as the quick paths take it; or, if it is diffuse or in square-root form, as it is.
Held: TypeAlias = Values | Root | Diffuse

_NO_MEASUREMENT = (math.nan,)


def held(belief: AnyBelief) -> Held:
    return pack_belief(belief) if isinstance(belief, Moments) else belief


def whole(belief: Held, n: int) -> AnyBelief:
    return belief if isinstance(belief, (Root, Diffuse)) else unpack_belief(belief, n)


class HalfStep:
    """Half a step of a constant model of one series, which has no G, S or D."""

    def __init__(self, settings: Settings, part: Part) -> None:
        self.settings, self._plans, model = settings, Plans(settings, part), settings.model
        small = model.n_states + model.n_outputs <= LARGEST_UNROLLED[settings.engine]
        self._unrolled = unroll_model(settings, 0, part) if small else NOT_UNROLLED
        self._slices = term_slices(model.n_states, self._unrolled.m, self._unrolled.p)

    def run(
        self, belief: Held, y: Array | None, u: Array | None, given: Mapping[str, Array]
    ) -> tuple[Held, Values]:
        """The new belief, and the values of an update. The arrays have their full shapes.

        A Q or R that is given must be known to be a covariance, up to rounding.
        """
        settings, plans, unrolled = self.settings, self._plans, self._unrolled
        previous = None
        if not isinstance(belief, (Root, Diffuse)):
            if unrolled.rows and (y is None or len(y) == unrolled.m):
                row = unrolled.rows[0].copy()
                for name, term in given.items():
                    row[self._slices[name]] = term.ravel().tolist()
                values = unrolled.kernel(
                    row,
                    _NO_MEASUREMENT if y is None else y.tolist(),
                    () if u is None else u.tolist(),
                    belief if isinstance(belief, tuple) else belief.tolist(),
                )
                if values is not None and values[unrolled.nis_at] <= unrolled.nis_limit:
                    return values, values
            previous, plan = np.asarray(belief), plans.load(given)
            if plan is not None and (done := plan.run(0, previous, y, u, None)) is not None:
                return done[0], done[0]
        terms = terms_at(settings.model, 0, plans.part, given)
        measured, inputs = read_data(settings, 0, terms, y, u)
        if previous is not None:
            plan = plans.load(plans.learn(0, given, terms))
            if plan is not None and (done := plan.run(0, previous, y, u, terms)) is not None:
                return done[0], done[0]
        state = State(whole(belief, settings.model.n_states), 0, np.zeros(1))
        state, (event,) = advance(settings, state, plans.part, terms, measured, inputs)
        return held(state.belief), pack(event.history, axis=0)[0]
