"""The Trainers group by length when they are asked to, and otherwise say what that would save."""

import warnings

import pytest

import torch_erm as erm
from families import trainer_of

pytestmark = pytest.mark.filterwarnings("ignore")
EXAMPLES = [{"input_ids": [2] * (2 + 12 * (number % 4 == 0)), "labels": number % 3} for number in range(64)]


@pytest.mark.parametrize("strategy", ["group_by_length", "batch_rebalance", "random"])
def test_grouping_or_one_note_on_the_padding(strategy, tmp_path):
    options = {"train_sampling_strategy": strategy, "num_train_epochs": 2}
    trainer = trainer_of(erm.transformers.AdaptiveTrainer, "bert", tmp_path, examples=EXAMPLES, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.train()
    notes, log = [each for each in caught if "are padding" in str(each.message)], trainer.state.log_history[0]
    assert len(notes) == (strategy == "random")
    if strategy != "random":
        assert log["sampler/padding_share"] == 0
        assert log["sampler/expected_speedup"] == log["sampler/speedup_from_lengths"] > 1.5
