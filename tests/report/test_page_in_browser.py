"""The page as the person on shift uses it. `visit` fails on any error or request."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect
from support.report import CELLS, DEAD, IDS, MARKUP, NOISIER, ODD, PILED_UP, UNKNOWN, ofcal

from ofcal.report import cell_records, load_result

CUT = ["Passed records", "Rejected records", "Q² against amplitude", "Spectrum"]


def listed(page):
    return [int(text) for text in page.locator("#table tbody button").all_inner_texts()]


def drawn(page, where):
    """The titles of the charts that have a curve, after checking that all numbers were finite."""
    expect(page.locator(f"{where} figure path.axis").first).to_be_attached()
    assert page.locator('path[d*="NaN"], path[d*="Infinity"], path[d*="undefined"]').count() == 0
    return page.locator(f"{where} figure:has(path.line) b").all_inner_texts()


def test_the_top_says_what_became_of_cells_and_rows(visit, troubled):
    page, counts = visit(troubled.result), load_result(troubled.result).manifest["counts"]
    expect(page.locator("h1")).to_have_text("9 cells need a look")
    expect(page.locator("#statuses tr", has_text="bad_channel")).to_contain_text("2")
    expect(page.locator("#flow tr").first).to_contain_text(f"{counts['rows_read']:,}")
    expect(page.locator("#flow tr").last).to_contain_text(f"{counts['used']:,}")
    assert drawn(page, "main") == ["Q²: core", "Q²: tails", "Size", "Significance"]
    expect(page.locator("#table tbody tr").first).to_contain_text("Q² not restored")
    assert sorted(listed(page)[:9]) == IDS[:9].tolist()


def test_search_by_id_group_and_finding(visit, troubled):
    page = visit(troubled.result)
    page.keyboard.press("/")
    page.keyboard.type(str(IDS[20]))
    assert listed(page) == [IDS[20]]
    for query, rows in ((hex(IDS[21]), [21]), ("η BARREL", [-1]), ("never", [DEAD]), ("zz", [])):
        page.fill("#search", query)
        assert listed(page) == IDS[rows].tolist()
    page.get_by_role("link", name="Many outliers").click()
    assert listed(page) == [IDS[PILED_UP]]


def test_sort_by_a_column_in_both_directions(visit, troubled):
    page = visit(troubled.result)
    page.click("#more")
    page.get_by_role("button", name="Cell", exact=True).click()
    assert listed(page) == IDS.tolist()
    page.keyboard.press("Enter")
    assert listed(page) == IDS[::-1].tolist()
    page.get_by_role("button", name="Ψ, % of peak").click()
    assert listed(page)[0] == IDS[ODD]
    expect(page.locator("th[aria-sort=descending]")).to_have_text("Ψ, % of peak")


def test_open_cells_with_the_keyboard(visit, troubled):
    page = visit(troubled.result)
    order = listed(page)
    page.locator("#table tbody button").first.press("Enter")
    expect(page.locator("#cell-title")).to_have_text(f"Cell {IDS[NOISIER]}")
    titles = ["Pulse shape", "Correction Ψ, with errors", "Q²: core", "Q²: tails"]
    assert drawn(page, "dialog") == [*CUT, *titles, "Amplitude OFCs", "Time OFCs"]
    expect(page.locator("dialog .advice").first).to_contain_text("Check the stated noise")
    shown = page.locator("dialog tbody td:nth-child(6)").all_inner_texts()
    stored = load_result(troubled.result).cell(order[0])["ofc_a"]
    assert list(map(float, shown)) == pytest.approx(stored, rel=1e-4)
    for cell_id in order[1:10]:
        page.keyboard.press("ArrowRight")
        expect(page.locator("#cell-title")).to_have_text(f"Cell {cell_id}")
        if cell_id == IDS[UNKNOWN]:
            expect(page.locator("dialog")).to_contain_text("no row of the conditions")
        else:
            assert "Pulse shape" in drawn(page, "dialog")
    page.keyboard.press("Escape")
    expect(page.locator("dialog")).to_be_hidden()
    expect(page.locator("#table tbody button").first).to_be_focused()


def test_the_map_leads_to_the_cell_at_that_place(visit, troubled):
    page = visit(troubled.result)
    page.select_option("#layer", "Outliers, %")
    figure = page.locator("#map figure")
    expect(figure.locator("b")).to_have_text("Outliers, %")
    for key in ("ArrowUp", "ArrowRight", "ArrowUp", "Enter"):
        figure.press(key)
    expect(page.locator("#cell-title")).to_have_text(f"Cell {IDS[ODD + 6 + 1]}")
    page.click("#close")
    figure.click(position={"x": figure.bounding_box()["width"] - 30, "y": 50})
    expect(page.locator("#cell-title")).to_have_text(f"Cell {IDS[-1]}")


def test_names_with_markup_stay_text(visit, troubled):
    page = visit(troubled.result)
    expect(page.locator("#name")).to_have_text(troubled.result.name)
    for file in (troubled.events, troubled.conditions):
        expect(page.locator("#origin")).to_contain_text(file.name)
    page.fill("#search", MARKUP)
    expect(page.locator("#table td.name")).to_have_text(MARKUP)
    page.click("#table tbody button")
    expect(page.locator("dialog dd").first).to_have_text(MARKUP)
    assert page.locator("img, i, #origin b").count() == 0
    assert troubled.result.name in page.title()


def test_a_cell_that_the_page_lacks_is_reached_by_the_option_it_names(visit, troubled, monkeypatch):
    monkeypatch.setattr(cell_records, "MOST_CELLS", 9)
    page = visit(troubled.result)
    expect(page.locator("#shown")).to_contain_text(f"9 of the {CELLS} cells")
    page.fill("#search", str(IDS[30]))
    assert listed(page) == []
    options = page.locator("#elsewhere code").inner_text().split()[3:]
    expect(visit(troubled.result, *options).locator("#cell-title")).to_have_text(f"Cell {IDS[30]}")


def test_nothing_is_wider_than_a_phone(visit, troubled, watched):
    for folder in (troubled.result, watched):
        page = visit(folder, width=360)
        assert drawn(page, "main")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.locator("#table tbody button").first.click()
        assert page.locator("dialog").evaluate("box => box.scrollWidth <= box.clientWidth")


def test_a_flat_start_with_few_columns_and_bins(visit, healthy, tmp_path):
    pq.write_table(pa.table({"sigma": [5.0], "pedestal": [1000.0]}), tmp_path / "noise.parquet")
    options = ("--flat", "--q2-edges", "0,1", "--refine", 0)
    page = visit(healthy.calibrate(tmp_path / "r", *options, conditions=tmp_path / "noise.parquet"))
    assert page.locator("#map").count() == 0
    page.locator("#table tbody button").first.click()
    assert drawn(page, "dialog")[-1] == "Amplitude OFCs"
    assert set(page.locator("dialog tbody td:nth-child(2)").all_inner_texts()) == {"1.0000"}


def test_a_run_without_pulses(visit, healthy, tmp_path):
    page = visit(healthy.calibrate(tmp_path / "r", "--threshold", 1e6, status=3))
    expect(page.locator("#verdict.bad h1")).to_have_text("No cell could be corrected")
    expect(page.locator("#quality")).to_contain_text("No event was selected")


def test_a_run_without_cells(visit, healthy, tmp_path):
    pq.write_table(pq.read_table(healthy.events).slice(0, 0), tmp_path / "none.parquet")
    pq.write_table(pa.table({"sigma": [5.0], "shape": [[0, 0.6, 1, 0.8, 0.5]]}), tmp_path / "c")
    words = (tmp_path / "none.parquet", "--conditions", tmp_path / "c", "-o", tmp_path / "r")
    assert ofcal("calibrate", *words) == 3
    expect(visit(tmp_path / "r").locator("#shown")).to_contain_text("0 cells")


def test_trends_follow_the_cell_that_drifted(visit, watched):
    page = visit(watched)
    expect(page.locator("h1")).to_have_text("1 cell drifted")
    expect(page.locator("#trends h2")).to_have_text("Trends over 4 windows")
    assert drawn(page, "#trends")[-2:] == ["Time offset", "Cell 3, sample 1"]
    assert page.locator("#drifted td").all_inner_texts()[:2] == ["3", "2023-11-14 22:40:00"]
    page.get_by_role("button", name="Open in the latest window").click()
    expect(page.locator("#cell-title")).to_have_text("Cell 3")


def test_a_cell_with_a_model_shows_it(visit, modelled):
    page = visit(modelled.result, "--cell", 0)
    assert drawn(page, "dialog")[:7] == [
        *CUT,
        "Shape at low and high amplitude",
        "Those shapes less the template",
        "Main modes of variation",
    ]
    page.click("#close")
    expect(page.locator("#models")).to_contain_text("arrival, nonlinear, variation")
    assert page.locator(".suggested, #untaught, #set-up").count() == 0
    page.fill("#search", "fixed")
    page.click("#table tbody button")
    assert drawn(page, "dialog")[:5] == [*CUT, "Pulse shape"]


def test_a_few_cells_open_on_their_pulses_and_many_do_not(visit, modelled, healthy):
    page = visit(modelled.result)
    assert drawn(page, "main")[:8] == CUT * 2
    assert page.locator("#corrections").count() == 0
    records = [load_result(modelled.result).cell(i).drawn for i in (0, 1)]
    expect(page.locator("#pulses circle.cloud")).to_have_count(sum(len(r.q2) for r in records))
    expect(page.locator("#pulses path.record")).to_have_count(sum(len(r.shown) for r in records))
    assert page.locator(".advice, rect.bad").count() == 0
    assert visit(healthy.result).locator("#pulses").count() == 0


def test_cells_without_positions_are_mapped_in_order(visit, troubled, tmp_path):
    conditions = pq.read_table(troubled.conditions).drop_columns(["eta", "phi"])
    pq.write_table(conditions, tmp_path / "c.parquet")
    job = (troubled.events, "--conditions", tmp_path / "c.parquet", "--pool")
    assert ofcal("calibrate", *job, "-o", tmp_path / "r") == 0
    page = visit(tmp_path / "r")
    for layer in ("Time offset", "Owed to peers, %"):
        page.select_option("#layer", layer)
    for key in ("ArrowUp", "ArrowRight", "ArrowUp", "Enter"):
        page.locator("#map figure").press(key)
    expect(page.locator("#cell-title")).to_have_text(f"Cell {IDS[8 + 1]}")
    expect(page.locator("dialog dl")).to_contain_text("Owed to its peers")


def test_the_page_names_the_term_that_would_help(visit, modelled, tmp_path):
    assert ofcal(*modelled.job, "-o", tmp_path / "r") == 0
    page = visit(tmp_path / "r", "--cell", 0)
    expect(page.locator("dialog dl")).to_contain_text("--model arrival")
    expect(page.locator(".suggested")).to_contain_text("would help 1 cell.")


def test_the_page_says_what_after_means_in_one_pass(visit, healthy, tmp_path):
    result = healthy.calibrate(tmp_path / "r", "--one-pass", conditions=healthy.result)
    expect(visit(result).locator("#untaught")).to_contain_text("did not teach")


def test_the_page_shows_what_the_set_up_chose(visit):
    page = visit(Path(__file__).parents[1] / "pipeline/version_2/recorded", "--cell", 0)
    assert {"Template over its pulses", "Amplitude OFCs"} <= set(drawn(page, "dialog"))
    expect(page.locator("dialog figure").first).to_contain_text("Time, samples")
    for words in ("negative", "of 256", "32 bins", "15000"):
        expect(page.locator("#set-up tbody")).to_contain_text(words)
