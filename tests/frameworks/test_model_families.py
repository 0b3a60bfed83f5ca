"""adaptive(...) against the stock Trainers, on many families of models."""

import pytest

import torch_erm as erm
from families import (
    FAMILIES,
    N,
    assert_as_stock,
    example_of,
    join_as,
    on_our_batches,
    still_epochs,
    stock_class,
    trainer_of,
)
from ranks import results

pytestmark = pytest.mark.filterwarnings("ignore")
EPOCHS = 9
SETTINGS = [(False, 1), (True, 3), (False, 3), (True, 1)]


def check_first_epoch(family, folder, **options):
    kind = stock_class(family)
    ours, stock = (
        trainer_of(each, family, folder, **options) for each in (erm.transformers.adaptive(kind), on_our_batches(kind))
    )
    assert_as_stock(ours, stock)


def check_later_epochs(family, folder, world_size=1, **options):
    kind, data = stock_class(family), FAMILIES[family][2]

    def build(kind, **settings):
        trainer = trainer_of(kind, family, folder, **options | settings)
        if data not in ("text", "packed"):
            # These models take the count of labels and ignore it, so Trainer would add up steps and ranks.
            trainer.model_accepts_loss_kwargs = False
        return trainer

    def in_one_batch(examples):
        whole = {"gradient_accumulation_steps": 1, "per_device_train_batch_size": len(examples) // world_size}
        return still_epochs(build(kind, examples=examples, **whole))

    ours = build(erm.transformers.adaptive(kind), num_train_epochs=EPOCHS)
    gradients, losses = (each[1:] for each in still_epochs(ours, hard_score=36))
    assert not any("sampler/loss_is_of_skewed_batches" in entry for entry in ours.state.log_history)
    (full,), (loss,) = in_one_batch([example_of(data, number) for number in range(N)])
    # The second half is visited three times as often as the first.
    (unweighted,), _ = in_one_batch([example_of(data, number) for number in [*range(N), *[*range(N // 2, N)] * 2]])
    allowed = 3 * (gradients.var(0).sum() / len(gradients)).sqrt() + 0.02 * full.norm() * options.get("bf16", False)
    assert (gradients.mean(0) - full).norm() < allowed < (unweighted - full).norm()
    assert abs(losses.mean() - loss) < 3 * losses.std() / len(losses) ** 0.5 + 0.01 * loss


@pytest.mark.slow(every=9)
@pytest.mark.parametrize(("bf16", "accumulation"), SETTINGS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_first_epoch_is_the_stock_trainers_and_later_ones_are_unbiased(family, bf16, accumulation, tmp_path):
    check_first_epoch(family, tmp_path, bf16=bf16, gradient_accumulation_steps=accumulation)
    check_later_epochs(family, tmp_path, bf16=bf16, gradient_accumulation_steps=accumulation)


def check_on_a_rank(rank, world_size, folder):
    join_as(rank, world_size)
    for family, accumulation in [("bert", 1), ("llama", 3), ("t5", 1), ("mistral sft", 1), ("distilbert answers", 3)]:
        options = {"ddp_backend": "gloo", "gradient_accumulation_steps": accumulation}
        check_first_epoch(family, folder, **options)
        check_later_epochs(family, folder, world_size, **options)
    return rank


@pytest.mark.slow
def test_so_on_two_ranks(tmp_path):
    assert results(check_on_a_rank, 2, tmp_path) == [0, 1]
