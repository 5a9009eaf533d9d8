import awkward as ak
import numpy as np
import pytest
import uproot
from support.reading import IDS, SAMPLES, assert_standard, read

from ofcal.schemas.conditions.table import read_conditions
from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.events import sources

ONLINE = np.int32([0x38000001, 0x38000002, 0x39FFFF01, 0x38000001])


@pytest.fixture(params=["mktree", "mkrntuple"])
def save(request, tmp_path):
    def save(name="events.root", **trees):
        with uproot.recreate(tmp_path / name) as file:
            for tree, columns in trees.items():
                getattr(file, request.param)(tree, columns)
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", [np.int16, ak.Array])
def test_fixed_and_variable_arrays(save, form):
    assert_standard(read(save(events={"cell_id": np.array(IDS), "samples": form(SAMPLES)})))


def test_one_entry_an_event(save, request):
    samples = ak.unflatten(np.int16(SAMPLES), [3, 1])
    if "mktree" in request.node.name:  # uproot writes no lists of lists to a TTree.
        samples = ak.flatten(samples, axis=2)
    assert_standard(
        read(save(t={"cell_id": ak.unflatten(np.array(IDS), [3, 1]), "samples": samples}))
    )


def test_atlas_digits_need_no_options(save):
    """Athena pads `samples` to 32 and says in `Nsamples` how many are data."""
    padded = np.full((4, 32), 999, np.int16)
    padded[:, :3] = SAMPLES
    digits = {
        "IEvent": np.uint64([2**40, 2**40, 5, 6]),
        "channelId": ONLINE,
        "channel": np.int32([1, 1, 1, 1]),
        "slot": np.int32([2, 2, 2, 2]),
        "Gain": np.int32([0, 1, 2, 0]),
        "samples": padded,
        "Nsamples": np.int32([3, 3, 3, 3]),
    }
    events = read(save(OTHER={"samples": padded}, LARDIGITS=digits), extras=("event_id",))
    assert (events.cell_id, events.gain, events.samples) == (ONLINE.tolist(), [0, 1, 2, 0], SAMPLES)
    assert events.extras == {"event_id": [2**40, 2**40, 5, 6]}


def test_channel_alone_is_not_the_cell(save):
    with pytest.raises(BadFileError, match=r"no column cell_id.*channel"):
        read(save(LARDIGITS={"channel": np.array(IDS), "samples": np.int16(SAMPLES)}))


def test_atlas_conditions_join_on_the_key(save):
    shapes = {
        "channelId": ONLINE[[0, 0, 1, 1]],
        "Gain": np.int32([0] * 4),
        "Phase": np.int32([0, 1, 0, 1]),
        "Shape": ak.Array(SAMPLES) / 64,
        "ShapeDer": ak.Array(SAMPLES) / 8,
        "eta": np.int32([4, 4, 5, 5]),
    }
    key = {"channelId": ONLINE[[1, 0]], "gain": np.int32([0, 0])}
    lags = {**key, "covr": np.float32([[0.5, 0.25, 0.125], [-0.5, 0, 0]])}
    noise = {**key, "ped": np.float32([1000, 990]), "rms": np.float32([2, 3])}
    paths = [save("shape.root", SHAPE=shapes), save("noise.root", AUTOCORR=lags, PEDESTALS=noise)]
    conditions = read_conditions(paths, (("pedestal", "ped"), ("sigma", "rms")))
    assert conditions.keys.columns()["phase"].to_pylist() == [0, 1, 0, 1]
    assert (conditions.shape * 64).tolist() == SAMPLES == (conditions.derivative * 8).tolist()
    assert conditions.autocorrelation.tolist() == [[1, -0.5, 0]] * 2 + [[1, 0.5, 0.25]] * 2
    assert (conditions.sigma.tolist(), conditions.pedestal[1:3].tolist()) == (
        [3, 3, 2, 2],
        [990, 1000],
    )
    assert conditions.extra.to_pydict() == {"eta": [4, 4, 5, 5]}
    assert not conditions.problem.any()


def test_an_empty_list_is_an_absent_value(save):
    columns = {"channelId": [[5], []], "Shape": [[], [0.0, 1.0, 0.0]], "sigma": [np.nan, 2.0]}
    conditions = read_conditions([save(t={k: ak.Array(v) for k, v in columns.items()})])
    assert conditions.keys.columns()["cell_id"].to_pylist() == [5, None]
    assert list(conditions.problem) == ["no shape", ""]


def test_several_trees_need_a_choice(save):
    tree = {"cell_id": np.array(IDS), "samples": np.int16(SAMPLES)}
    path = save(a={**tree, "cell_id": np.zeros(4, int)}, b=tree)
    with pytest.raises(InputError, match="--column tree=a"):
        read(path)
    assert_standard(read(path, columns=(("tree", "b"),)))


def test_a_truncated_file(save):
    path = save(t={"cell_id": np.array(IDS), "samples": np.int16(SAMPLES)})
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(BadFileError, match="truncated"):
        read(path)


@pytest.mark.parametrize("make", ["mktree", "mkrntuple"])
def test_pieces_follow_the_baskets(tmp_path, monkeypatch, make):
    monkeypatch.setattr(sources, "PIECE_VALUES", 700)
    samples = np.arange(1500, dtype=np.int32).reshape(500, 3)
    parts = [
        {"cell_id": np.arange(i, i + 100), "samples": samples[i : i + 100]}
        for i in range(0, 500, 100)
    ]
    with uproot.recreate(tmp_path / "a.root") as file:
        tree = getattr(file, make)("folder/t", parts[0])
        for part in parts[1:]:
            tree.extend(part)
    events = read(tmp_path)
    assert [piece.rows for piece in events.plan.pieces] == [200, 200, 100]
    assert (events.cell_id, events.samples) == (list(range(500)), samples.tolist())
