"""Wrong labels are ranked first, counted and skipped; right ones are left alone."""

import io
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from sklearn.metrics import average_precision_score
from torch.utils.data import TensorDataset

import torch_erm as erm
from torch_erm.samplers._suspects._classes import class_quantiles
from torch_erm.samplers._tracking._residuals import residuals_of, residuals_of_losses
from torch_erm_kernels.cpu.weighting import weigh_rows

N, SIZE = 1200, 60
pytestmark = pytest.mark.filterwarnings("ignore:about .* of the labels seem wrong", "ignore:skip_suspects has scores")


def blobs(share, sizes=(N // 4,) * 4, seed=0, spread=1.0):
    """Return the rows, the labels of which a share has been changed, and the true ones."""
    generator = torch.Generator().manual_seed(seed)
    truth = torch.repeat_interleave(torch.tensor(sizes))
    X = spread * torch.randn(len(truth), 16, generator=generator) + 3.5 * F.one_hot(truth, 16)
    shifts = torch.randint(1, len(sizes), truth.shape, generator=generator)
    return X, (truth + shifts * (torch.rand(len(truth), generator=generator) < share)) % len(sizes), truth


def tracked(loss):
    return lambda sampler, draw, outputs, y: loss(sampler.track(outputs, draw), y)


def updated(loss, prepare=lambda losses: losses):
    def value(sampler, draw, outputs, y):
        losses = loss(outputs, y, reduction="none")
        sampler.update(draw, prepare(losses))
        return draw.mean(losses)

    return value


WAYS = {
    "track": tracked(F.cross_entropy),
    "track, accumulating": tracked(lambda z, y: F.cross_entropy(z, y) / 4),
    "track, a sum": tracked(lambda z, y: F.cross_entropy(z, y, reduction="sum")),
    "track, smoothing": tracked(lambda z, y: F.cross_entropy(z, y, label_smoothing=0.1)),
    "track, class weights": tracked(lambda z, y: F.cross_entropy(z, y, torch.tensor([1.0, 1, 1, 8]))),
    "track, double": lambda sampler, draw, z, y: F.cross_entropy(sampler.track(z.double(), draw), y),
    "track, squares": tracked(lambda z, y: F.mse_loss(z, F.one_hot(y, 4).float())),
    "update": updated(F.cross_entropy),
    "update, bare": updated(F.cross_entropy, torch.Tensor.detach),
    "update, other units": updated(F.cross_entropy, lambda losses: 1000 * losses.detach()),
}


def fit(X, y, way=WAYS["track"], epochs=8, outputs=4, width=32, **options):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(16, width), torch.nn.ReLU(), torch.nn.Linear(width, outputs))
    sampler = erm.AdaptiveShuffleSampler(len(y), SIZE, seed=0, **options)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(epochs):
        for batch in sampler:
            optimizer.zero_grad()
            way(sampler, batch.draw, model(X[batch.draw.index]), y[batch.draw.index]).backward()
            optimizer.step()
    return model, sampler


def objective_weights(sampler):
    """Return each example's weight in the next epoch's objective: its weight in a batch times its expected visits."""
    weights, state = torch.full((sampler.num_examples,), torch.nan, dtype=torch.float64), sampler.state_dict()
    for seed in range(10):
        sampler.load_state_dict(state)
        draws = [batch.draw for batch in sampler]
        state = sampler.state_dict() | {"epoch": sampler.epoch - 1, "seed": seed + 1}
        for draw in draws:
            weights[draw.index] = draw.weight * sampler.probabilities[draw.index] * len(sampler)
    return weights


@pytest.mark.parametrize(("way", "precision"), [("track, smoothing", 0.93), ("track, class weights", 0.75)])
def test_other_cross_entropies_rank_wrong_labels_first(way, precision):
    X, y, truth = blobs(0.15)
    assert average_precision_score(y != truth, fit(X, y, WAYS[way])[1].suspicion()) > precision


@pytest.mark.parametrize("way", [way for way in WAYS if way not in ("track, smoothing", "track, class weights")])
def test_wrong_labels_are_ranked_first_counted_and_skipped(way):
    X, y, truth = blobs(0.15)
    _, sampler = fit(X, y, WAYS[way], skip_suspects=True)
    suspicion, is_wrong = sampler.suspicion(), y != truth
    assert suspicion.shape == (N,)
    assert suspicion.device.type == "cpu"
    assert average_precision_score(is_wrong, suspicion) > 0.93
    assert sampler.metrics()["wrong_label_share"] == pytest.approx(0.15, abs=0.07)
    weights = objective_weights(sampler)
    assert weights[is_wrong].nanmean() < 0.35
    assert weights[~is_wrong].nanmean() > 1.1
    assert weights.nanmean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("way", WAYS)
def test_right_labels_are_kept(way):
    X, y, _ = blobs(0)
    _, sampler = fit(X, y, WAYS[way], skip_suspects=True)
    # These two leave the gradient's scale in doubt.
    assert sampler.metrics()["skipped_share"] < (0.04 if way in ("track, class weights", "track, squares") else 0.01)


def test_without_skipping_the_objective_stays():
    X, y, _ = blobs(0.15)
    weights = objective_weights(fit(X, y)[1])
    torch.testing.assert_close(weights[~weights.isnan()], torch.ones(int((~weights.isnan()).sum())).double())


@pytest.mark.parametrize("way", ["track", "update"])
def test_the_history_remembers_what_the_network_has_memorised(way):
    X, y, truth = blobs(0.15, sizes=(60,) * 4)
    _, sampler = fit(X, y, WAYS[way], epochs=70, width=256)
    latest = torch.zeros(len(y)).index_put_((sampler.hardest(len(y)),), torch.arange(len(y), 0.0, -1))
    assert average_precision_score(y != truth, sampler.suspicion()) > 0.85 > average_precision_score(y != truth, latest)


@pytest.mark.parametrize("way", ["track", "update", "update, bare"])
def test_skipping_raises_the_accuracy(way):
    (X, y, right), (held_out, truth, _) = blobs(0.2), blobs(0, seed=1)
    runs = [(X, y, False), (X, y, True), (X[y == right], y[y == right], False)]
    models = [fit(*data, WAYS[way], epochs=20, width=128, skip_suspects=skips)[0] for *data, skips in runs]
    plain, skipping, without = ((model(held_out).argmax(1) == truth).float().mean() for model in models)
    assert skipping - plain > (without - plain) / 2 > 0.02, (plain, skipping, without)


@pytest.mark.parametrize("way", [tracked(F.mse_loss), updated(F.mse_loss)], ids=["track", "update"])
def test_outliers_of_a_regression(way):
    X, is_wrong = blobs(0)[0], torch.arange(N) % 8 == 0
    y = X[:, :1] + 0.1 * X[:, 5:6].flip(0) + is_wrong[:, None] * (8 + X[:, 6:7].flip(0).abs())
    _, sampler = fit(X, y, way, outputs=1, skip_suspects=True)
    assert average_precision_score(is_wrong, sampler.suspicion()) > 0.98
    assert objective_weights(sampler)[is_wrong].nanmean() < 0.4


def test_a_single_logit():
    X, y, truth = blobs(0.15, sizes=(600, 600))
    way = tracked(lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.float()))
    _, sampler = fit(X, y, way, outputs=1, skip_suspects=True)
    assert average_precision_score(y != truth, sampler.suspicion()) > 0.93
    assert objective_weights(sampler)[y != truth].nanmean() < 0.35


@pytest.mark.parametrize("way", ["track", "update"])
def test_a_rare_class_is_kept_among_wrong_labels(way):
    X, y, truth = blobs(0.15, sizes=(400,) * 3)
    # The rare class looks like another, so the model contradicts it with confidence.
    y[:6] = 3
    _, sampler = fit(X, y, WAYS[way], skip_suspects=True)
    weights = objective_weights(sampler)
    assert weights[:6].min() > 1
    assert weights[6:][(y != truth)[6:]].nanmean() < 0.35


@pytest.mark.parametrize("way", ["track", "update"])
def test_a_class_that_cannot_be_learned_is_not_taken_for_wrong_labels(way):
    X, y, _ = blobs(0, sizes=(400,) * 3)
    y[::8] = 3
    assert fit(X, y, WAYS[way], skip_suspects=True)[1].metrics()["skipped_share"] < 0.02


@pytest.mark.parametrize("way", ["track", "update, bare"])
def test_nothing_is_skipped_until_the_model_has_learned(way):
    X, y, _ = blobs(0.15)
    _, sampler = fit(0.01 * X[torch.arange(N) % 300], y, WAYS[way], skip_suspects=True)
    assert sampler.metrics()["skipped_share"] == 0


@pytest.mark.parametrize("way", ["track", "update, bare"])
def test_an_example_comes_back(way):
    X, y, truth = blobs(0.15)
    model, sampler = fit(X, y, WAYS[way], skip_suspects=True)
    mended = (y != truth).nonzero()[:40, 0]
    assert objective_weights(sampler)[mended].nanmean() < 0.35
    y[mended] = truth[mended]
    for _ in range(12):
        for batch in sampler:
            WAYS[way](sampler, batch.draw, model(X[batch.draw.index]), y[batch.draw.index]).backward()
    assert objective_weights(sampler)[mended].nanmedian() > 0.9


@pytest.mark.parametrize("way", ["track", "update"])
@pytest.mark.parametrize(("share", "skips", "count"), [(0.2, False, 1), (0.2, True, 0), (0, False, 0)])
def test_visits_to_wrong_labels_are_pointed_out_once(way, share, skips, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*blobs(share)[:2], WAYS[way], epochs=10, skip_suspects=skips)
    assert ["skip_suspects=True" in str(each.message) for each in caught] == [True] * count


@pytest.mark.parametrize(
    ("way", "share", "count"), [("update, bare", 0.2, 1), ("update, bare", 0, 0), ("update", 0.2, 0)]
)
def test_skipping_without_classes_is_pointed_out_once(way, share, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*blobs(share)[:2], WAYS[way], epochs=5, skip_suspects=True)
    assert ["no classes" in str(each.message) for each in caught] == [True] * count


def test_a_label_that_is_often_given_by_mistake_is_suspected_more():
    truth, y = torch.arange(N) % 3, torch.arange(N) % 3
    logits = 5.0 * F.one_hot(truth)
    y[12:200], y[200:220], y[220:240] = 1, 0, 2
    # The model contradicts these two equally, and slightly.
    y[0], y[3], logits[0], logits[3] = 1, 2, torch.tensor([1.0, 0, 0]), torch.tensor([1.0, 0, 0])
    sampler = erm.AdaptiveShuffleSampler(N, SIZE, seed=0)
    for draw in (batch.draw for batch in sampler):
        F.cross_entropy(sampler.track(logits[draw.index].requires_grad_(), draw), y[draw.index]).backward()
    suspicion = sampler.suspicion()
    assert suspicion[0] > torch.tensor(1.0).sigmoid() > suspicion[3] > 0.5


def through_a_file(source, target, folder):
    file = io.BytesIO()
    torch.save(source.state_dict(), file)
    target.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def through_distributed_checkpoint(source, target, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dcp.save({"sampler": source}, checkpoint_id=folder)
        dcp.load({"sampler": target}, checkpoint_id=folder)


@pytest.mark.parametrize("carry", [through_a_file, through_distributed_checkpoint])
@pytest.mark.parametrize("way", ["track", "update, bare"])
def test_a_resume_in_mid_epoch_is_exact(way, carry, tmp_path):
    X, y, _ = blobs(0.15)
    model, sampler = fit(X, y, WAYS[way], epochs=4, skip_suspects=True)

    def run(sampler, batches):
        draws = [batch.draw for batch in batches]
        for draw in draws:
            WAYS[way](sampler, draw, model(X[draw.index]), y[draw.index]).backward()
        return [(draw.index.tolist(), draw.weight.tolist()) for draw in draws]

    rest = iter(sampler)
    run(sampler, [next(rest) for _ in range(7)])
    resumed = erm.AdaptiveShuffleSampler(N, SIZE, skip_suspects=True)
    carry(sampler, resumed, tmp_path)
    assert run(resumed, resumed) + run(resumed, resumed) == run(sampler, rest) + run(sampler, sampler)
    assert torch.equal(resumed.suspicion(), sampler.suspicion())
    assert sampler.metrics()["skipped_share"] > 0.05


def test_skipping_can_be_switched_on_at_a_resume():
    X, y, _ = blobs(0.15)
    sampler, skipping = fit(X, y, epochs=4)[1], erm.AdaptiveShuffleSampler(N, SIZE, skip_suspects=True)
    next(rest := iter(sampler))
    skipping.load_state_dict(sampler.state_dict())
    assert [each.draw.weight.tolist() for each in skipping] == [each.draw.weight.tolist() for each in rest]
    next(iter(skipping))
    assert skipping.metrics()["skipped_share"] > 0.05


def test_the_loader_skips():
    X, y, truth = blobs(0.15)
    model = torch.nn.Linear(16, 4)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    loader = erm.AdaptiveLoader(TensorDataset(X, y), model, SIZE, skip_suspects=True, seed=0)
    for _ in range(5):
        for x, target in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x), target).backward()
            optimizer.step()
    assert average_precision_score(y != truth, loader.batch_sampler.suspicion()) > 0.93
    assert loader.batch_sampler.metrics()["skipped_share"] == pytest.approx(0.15, abs=0.06)


def test_examples_without_scores_are_not_suspected():
    sampler = erm.AdaptiveShuffleSampler(10, 2)
    assert not sampler.suspicion().any()
    sampler.set_scores([3, 4], [2.0, 1.0])
    assert sampler.suspicion().tolist() == [0, 0, 0, 2, 1, 0, 0, 0, 0, 0]


def test_a_flag_is_required():
    with pytest.raises(TypeError, match=r"skip_suspects must be True or False, got 0\.2"):
        erm.AdaptiveShuffleSampler(10, 2, skip_suspects=0.2)


def test_residuals_are_the_probabilities():
    logits, labels = torch.randn(9, 5, requires_grad=True), torch.arange(9) % 5
    is_label, p = F.one_hot(labels).bool(), logits.detach().softmax(1)
    expected = torch.stack([labels.float(), 1 - p[is_label], p.masked_fill(is_label, 0).amax(1)], 1)
    losses = F.cross_entropy(logits, labels, reduction="none")
    torch.testing.assert_close(residuals_of_losses(losses), expected)
    losses.mean().backward()
    assert residuals_of_losses(losses) is None
    torch.testing.assert_close(residuals_of(9 * logits.grad), expected)
    torch.testing.assert_close(torch.from_numpy(weigh_rows(logits.grad, torch.ones(9).double(), True)[2]), expected)
    assert len(weigh_rows(logits.grad, torch.ones(9).double(), False)[2]) == 0


@pytest.mark.parametrize(
    "rows", [[[1.0, 2], [-1, 3]], [[torch.inf, -1], [1, -1]], [[torch.nan, 0], [1, -1]], [[0.0, 0]], [[-2.0], [3]]]
)
def test_other_gradients_give_no_probabilities(rows):
    rows = torch.tensor(rows)
    of_kernel = torch.from_numpy(weigh_rows(rows, torch.ones(len(rows)).double(), True)[2])
    assert torch.equal(of_kernel, residuals_of(rows))
    assert (of_kernel[:, 1:] == -1).all()


def test_features_before_a_layer_norm_are_not_taken_for_logits():
    features = torch.randn(20, 8, requires_grad=True)
    F.cross_entropy(F.layer_norm(features, (8,)) @ torch.randn(8, 3), torch.arange(20) % 3).backward()
    assert features.grad.sum(1).abs().max() < 1e-6
    test_other_gradients_give_no_probabilities(features.grad.tolist())


def test_class_quantiles():
    rng = np.random.default_rng(0)
    values, classes = 1e-4 * rng.random(300), rng.choice([0, 2, 3], 300)
    expected = [np.quantile(values[classes == c], 0.8, method="higher") if c in classes else 0 for c in range(5)]
    np.testing.assert_allclose(class_quantiles(values, classes, 0.8, 5), expected, 1e-9)
