"""A plan whose select groups change at every tick, and a Ryu app that runs it."""

from random import Random

from closlab.controller.core.needs import Needs
from closlab.controller.core.plan import BUCKETS, Destination, Forward, Granularity, Metaflow
from closlab.controller.core.scheme import Scheme
from closlab.controller.openflow.ryu import SchemeApp
from closlab.controller.schemes.registry import SCHEMES


class Regrouping(Scheme):
    """l0 has groups by flow for h1, groups by packet for h2, and a metaflow for h3."""

    TOPOLOGY = "leafspine:leaves=4,spines=3,hosts=1"
    app = "regrouping"
    needs = Needs(granularity=Granularity.PACKET, split_steps=6, interval_s=0.02)

    def __init__(self, fabric, options, seed):
        super().__init__(fabric, options, seed)
        self._rng = Random(seed)
        self.regroup()

    def regroup(self):
        def split(granularity, grouped=False):
            weights = tuple(self._rng.randint(1, 6) for _ in range(3))
            return Forward(tuple(self.fabric.upward("l0")), weights, granularity, grouped=grouped)

        self.plan.set_rule("l0", Destination("h1"), split(Granularity.FLOW, True))
        self.plan.set_rule("l0", Destination("h2"), split(Granularity.PACKET, True))
        self.plan.set_rule(
            "l0", Destination("h3"), Metaflow((split(Granularity.PACKET),) * BUCKETS)
        )

    def update(self, seen):
        self.regroup()


class RegroupingApp(SchemeApp):
    FAMILY = "regrouping"

    def __init__(self, *args, **kwargs):
        SCHEMES["regrouping"] = Regrouping
        super().__init__(*args, **kwargs)
