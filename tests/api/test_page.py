"""The dashboard and the report, in headless Chromium."""

from itertools import combinations

from playwright.sync_api import expect

from ryu_vnf_app.api.replay_report import render_replay
from ryu_vnf_app.api.report import render_html
from ryu_vnf_app.formats import load_problem
from ryu_vnf_app.model import Front, Instance, Plan, Problem, Route, Stop, make_plan
from ryu_vnf_app.placement.fitting import repair
from tests.api.fake import HOSTILE, S1, TOKEN, flow, instance, route, serving, switch
from tests.api.replays import three_hours


def drawn(page, selector, what):
    return page.evaluate(f"networkMap.cy.elements('{selector}').map((each) => {what})")


def open_report(page, tmp_path, problem, result):
    path = tmp_path / "report.html"
    path.write_text(render_html(problem, result), encoding="utf-8")
    page.goto(path.as_uri())


def test_a_replays_slider_and_choice_of_run_drive_its_map_and_plots(page, tmp_path):
    (tmp_path / "replay.html").write_text(render_replay(three_hours()), encoding="utf-8")
    page.goto((tmp_path / "replay.html").as_uri())
    rows, readings = page.locator("#table tbody tr"), page.locator("figcaption > :last-child")
    expect(rows.first).to_have_text("sang-treeIt needs a tree.")
    assert rows.nth(1).locator("td").all_inner_texts()[:7] == [
        "3",
        "100",
        "9.09%",
        "0",
        "2.5 ms",
        "6",
        "2.00%",
    ]
    assert page.locator(".plot .run").count() == 12 and page.locator(".plot .failure").count() == 12
    assert drawn(page, ".down", "each.id()") == []

    page.locator("#slider").fill("1")
    expect(readings).to_have_text(["120 Mbit/s", "1", "21 Mbit/s", "100", "2.5 ms", "4"])
    expect(page.locator("#instances")).to_have_text("i at a120 / 100")
    assert drawn(page, ".down, .full", "each.data('tip')") == [
        "a \u2013 b\n120 of 125 Mbit/s, 0 ms",
        "b \u2013 c\ndown",
    ]

    rows.last.click()
    plot = page.locator(".plot").first
    plot.click(position={"x": plot.bounding_box()["width"] - 30, "y": 50})
    expect(page.locator("#map-title")).to_have_text(f"{HOSTILE}, just before 3 h")
    assert drawn(page, ".hosting, .down", "each.data('tip').split('\\n')[0]") == ["b", "c"]
    page.get_by_role("checkbox", name="auto").uncheck()
    assert page.locator(".plot .run").count() == 6


def test_the_dashboard_follows_the_controller(page, controller):
    with serving(controller) as url:
        page.goto(url)
        expect(page.locator("#walk")).to_contain_text("1fw-a at s2")
        expect(page.locator("#figures")).to_contain_text("25.0%gap")
        expect(page.locator("#instances")).to_contain_text("41 / 100")
        expect(page.locator("#alarms")).to_contain_text("mail is dropped")
        expect(page.locator("#events li").first).to_contain_text("plan 2")
        expect(page.locator("#chart path")).to_have_count(3)
        expect(page.locator("#chart text")).to_contain_text(["0", "200", "400"])  # the penalty has no part
        expect(page.locator("#chart rect")).to_have_text("and a penalty of 2,000,000")
        assert drawn(page, ".hop", "each.target().data('label')") == ["s2", "s3"]
        assert len(drawn(page, ".link.down", "1")) == 1

        controller.flow_list = [
            *controller.flow_list,
            flow("f3", "video", routes=[route("f3", "fw-b", [S1, S1])]),
        ]
        page.get_by_role("button", name="video").click()
        expect(page.locator("#walk")).to_contain_text("1fw-b at s1")
        page.fill("#search", "dropped")
        expect(page.locator("#flows button")).to_have_count(1)
    expect(page.locator("#state")).to_have_text("no answer from the controller")


def test_the_dashboard_asks_for_the_token_and_keeps_names_as_text(page, controller):
    controller.switches[0] = switch(S1, HOSTILE)
    controller.instance_list = [instance(HOSTILE, HOSTILE, reason=HOSTILE)]
    controller.flow_list = [flow(HOSTILE, HOSTILE, reason=HOSTILE)]
    controller.alarm_list = [controller.alarm_list[0].model_copy(update={"message": HOSTILE})]
    with serving(controller, TOKEN) as url:
        page.goto(url)
        page.fill("#token", TOKEN)
        page.get_by_role("button", name="Connect").click()
        for panel in ("#flows", "#instances", "#alarms", "#walk", "#legend"):
            expect(page.locator(panel)).to_contain_text("</script><img src=x")
        expect(page.locator("img")).to_have_count(0)


def test_fifty_switches_lie_by_geography_and_their_labels_do_not_overlap(page, tmp_path):
    problem = load_problem("germany50", chain=["fw", "ids"])
    problem = problem.model_copy(update={"demands": problem.demands[:10]})
    open_report(page, tmp_path, problem, repair(problem, Plan()))
    assert drawn(page, ".stop", "each.data('label')") == ["1", "2"]
    only_label = "{includeNodes: false, includeUnderlays: false, includeOverlays: false}"
    boxes = dict(drawn(page, ".switch", f"[each.data('label'), each.renderedBoundingBox({only_label})]"))
    assert len(boxes) == 50
    assert boxes["Kiel"]["y1"] < boxes["Kassel"]["y1"] < boxes["Muenchen"]["y1"]
    assert boxes["Aachen"]["x1"] < boxes["Kassel"]["x1"] < boxes["Dresden"]["x1"]
    for (one, a), (other, b) in combinations(boxes.items(), 2):
        assert a["x2"] < b["x1"] or b["x2"] < a["x1"] or a["y2"] < b["y1"] or b["y2"] < a["y1"], (one, other)


def test_a_front_with_hostile_names_lets_the_reader_choose_a_plan(page, tmp_path):
    problem = Problem(
        nodes=[{"id": HOSTILE, "resources": {}}, {"id": "__proto__", "resources": {}}],
        links=[{"a": HOSTILE, "b": "__proto__", "delay_ms": 1}],
        functions={"<!--$script": {}},
        demands=[{"id": HOSTILE, "src": HOSTILE, "dst": HOSTILE, "chain": ["<!--$script"]}],
    )
    plans = [
        make_plan(
            problem,
            [Instance(id=name, function="<!--$script", node=walk[hop])],
            [Route(demand=HOSTILE, walk=walk, stops=[Stop(instance=name, hop=hop)])],
            [],
        )
        for name, walk, hop in (("far", [HOSTILE, "__proto__", HOSTILE], 1), ("near", [HOSTILE], 0))
    ]
    open_report(page, tmp_path, problem, Front(front=plans))
    expect(page.locator("#walk")).to_contain_text("1near at </script><img")
    page.locator("#chart circle:not(.chosen)").click()
    expect(page.locator("#walk")).to_contain_text("1far at __proto__")
    expect(page.locator("img")).to_have_count(0)


def test_an_empty_problem_draws(page, tmp_path):
    open_report(page, tmp_path, Problem(nodes=[]), Plan())
    expect(page.locator("#flows")).to_have_text("No flows.")


def test_the_dashboard_is_green_only_while_nothing_is_wrong(page, controller):
    with serving(controller) as url:
        page.goto(url)
        for state, tone, cured in (("dropping traffic", "bad", "flows"), ("has alarms", "bad", "alarms")):
            expect(page.locator(f"#state.{tone}")).to_have_text(state)
            setattr(controller, cured, list)
        expect(page.locator("#state.good")).to_have_text("in sync")


def test_a_far_node_does_not_squeeze_the_rest(page, tmp_path):
    problem = load_problem("geant", scale=0).model_copy(update={"demands": []})
    open_report(page, tmp_path, problem, make_plan(problem, [], []))
    places = dict(drawn(page, ".switch", "[each.data('node').id, each.position().x]"))
    far = places.pop("ny1.ny")
    west, east = min(places.values()), max(places.values())
    assert 0 < west - far < (east - west) / 4
