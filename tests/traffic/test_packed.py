import pickle

import pytest

from closlab.topologies.builders import build_topology
from closlab.traffic.packed import PackedFlows
from closlab.traffic.workload import Workload


def sent(flows):
    return pickle.loads(pickle.dumps(PackedFlows(flows)))


@pytest.mark.parametrize("traffic", ["poisson", "closed-loop:scale=0.1", "onoff", "incast"])
def test_flows_arrive_as_they_were(traffic):
    flows = Workload([traffic, "permutation"]).flows(build_topology("fattree"), 1, 0.5)
    packed = sent(flows)
    assert list(packed) == flows
    assert (len(packed), packed[-1], packed[2:9:3]) == (len(flows), flows[-1], flows[2:9:3])


def test_what_flows_shared_they_still_share():
    """Triggers tell a barrier by the identity of its tuple."""
    flows = Workload(["incast"]).flows(build_topology("fattree"), 1, 0.5)

    def barriers(flows):
        return len({id(flow.after.flows) for flow in flows if flow.after})

    waiting = sum(bool(flow.after) for flow in flows)
    assert 1 < barriers(list(sent(flows))) == barriers(flows) < waiting
