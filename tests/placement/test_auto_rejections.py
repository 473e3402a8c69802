from ryu_vnf_app.model import Problem
from ryu_vnf_app.placement.auto.rejections import complete


def test_demands_that_the_search_had_no_time_for_are_fitted_after_the_deadline():
    problem = Problem(
        nodes=[{"id": "a", "resources": {}}, {"id": "b"}],
        links=[{"a": "a", "b": "b"}],
        functions={"fw": {}},
        demands=[{"id": f"d{n}", "src": "a", "dst": "b", "chain": ["fw"]} for n in range(100)],
    )
    plan = complete(problem, [], [], deadline=0)
    assert (plan.cost, plan.rejected) == (1, [])
