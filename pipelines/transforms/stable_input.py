"""Stable input: hold elements back until a checkpoint has them, so that no restore takes an output back."""

from __future__ import annotations

from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns

from pipelines.transforms.elements import typed


class StableInput(beam.PTransform):
    """Releases elements once a checkpoint covers them.

    A shuffle sets it apart from the stateful steps, because Flink deadlocks when it releases held input to one.
    """

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        kind = elements.element_type
        return typed(typed(elements | beam.Reshuffle(), kind) | "Hold" >> _WithStableInput(_Pass()), kind)


class _Pass(beam.DoFn):
    def process(self, element: Any) -> Any:
        yield element


class _WithStableInput(beam.ParDo):
    """Sets the flag behind Java's @RequiresStableInput, which Python's API does not offer.

    This is the project's only use of an unsupported part of Beam.
    """

    def to_runner_api_parameter(self, context: Any, **extra: Any) -> tuple[str, Any]:
        urn, payload = super().to_runner_api_parameter(context, **extra)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload
