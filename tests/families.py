"""Tiny Hugging Face models of many families, each with data, a collator and the Trainer that people use for it."""

import os

import numpy as np
import torch

os.environ["HF_HUB_OFFLINE"] = "1"
N, BATCH, VOCABULARY = 24, 4, 20
ENCODER = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
DECODER = ENCODER | {"num_key_value_heads": 2, "pad_token_id": 0}
SEQ2SEQ = {"d_model": 8, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
SEQ2SEQ |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "pad_token_id": 0, "decoder_start_token_id": 1}
T5 = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
SEGFORMER = {"num_encoder_blocks": 1, "depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "patch_sizes": [3]}
SEGFORMER |= {"strides": [2], "num_attention_heads": [1], "mlp_ratios": [1], "decoder_hidden_size": 8, "num_labels": 3}
CONVNEXT = {"num_stages": 1, "depths": [1], "hidden_sizes": [8], "patch_size": 2, "num_labels": 3}
# The model's class, its configuration, and the kind of data.
FAMILIES = {
    "bert": ("BertForSequenceClassification", ENCODER | {"num_labels": 3}, "classes"),
    "roberta tagger": ("RobertaForTokenClassification", ENCODER | {"num_labels": 3, "pad_token_id": 0}, "tags"),
    "distilbert answers": ("DistilBertForQuestionAnswering", {"dim": 8, "n_layers": 1, "n_heads": 2}, "spans"),
    "electra masked": ("ElectraForMaskedLM", ENCODER | {"embedding_size": 8}, "tags"),
    "albert regression": ("AlbertForSequenceClassification", ENCODER | {"num_labels": 1}, "numbers"),
    "mpnet labels": ("MPNetForSequenceClassification", ENCODER | {"num_labels": 3}, "label sets"),
    "gpt2": ("GPT2LMHeadModel", {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 16}, "text"),
    "llama": ("LlamaForCausalLM", DECODER, "text"),
    "mixtral": ("MixtralForCausalLM", DECODER | {"num_local_experts": 3, "output_router_logits": True}, "text"),
    "qwen2 packed": ("Qwen2ForCausalLM", DECODER, "packed"),
    "llama prompt": ("LlamaForCausalLM", DECODER, "text"),
    "opt lora": ("OPTForCausalLM", ENCODER | {"ffn_dim": 8, "word_embed_proj_dim": 8, "pad_token_id": 0}, "text"),
    "mistral sft": ("MistralForCausalLM", DECODER, "text"),
    "llama sft packed": ("LlamaForCausalLM", DECODER, "text"),
    "t5": ("T5ForConditionalGeneration", T5, "pairs"),
    "bart": ("BartForConditionalGeneration", SEQ2SEQ, "pairs"),
    "vit": ("ViTForImageClassification", ENCODER | {"image_size": 8, "patch_size": 4, "num_labels": 3}, "images"),
    "convnext": ("ConvNextForImageClassification", CONVNEXT, "images"),
    "segformer": ("SegformerForSemanticSegmentation", SEGFORMER, "masks"),
}


def tokenizer():
    import tokenizers
    import transformers

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(word): word for word in range(VOCABULARY)}, "1"))
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="1")


def example_of(kind, number):
    """The second half of the examples differ from the first in their labels, and have fewer of them."""
    rng, is_hard = np.random.default_rng(number), int(number >= N // 2)
    words = (rng.integers(2, 4, rng.integers(6, 9)) + 9 * is_hard).tolist()
    kept = 3 if is_hard else len(words)
    image = {
        "pixel_values": torch.tensor(rng.normal([[[1]], [[is_hard]], [[-1]]], 0.2, (3, 8, 8)), dtype=torch.float32)
    }
    if kind in ("images", "masks"):
        mask = torch.where(torch.arange(8) < (2 if is_hard else 8), is_hard, 255).expand(8, 8)
        return image | {"labels": mask if kind == "masks" else is_hard}
    text = {"labels": [-100] * (len(words) - kept) + words[-kept:]}
    targets = {
        "classes": {"labels": 2 * is_hard},
        "numbers": {"labels": 2.0 * is_hard - 0.5},
        "label sets": {"labels": [1.0 * is_hard, 1.0 - is_hard, 1.0]},
        "tags": {"labels": [is_hard] * kept + [-100] * (len(words) - kept)},
        "spans": {"start_positions": 2 * is_hard, "end_positions": 2 * is_hard + 1},
        "pairs": {"labels": words[:kept]},
    }
    return {"input_ids": words} | targets.get(kind, text)


def collator_for(kind):
    import transformers

    if kind in ("images", "masks"):
        return transformers.default_data_collator
    if kind == "packed":
        return transformers.DataCollatorWithFlattening()
    by_token = kind in ("tags", "text", "pairs")
    return (transformers.DataCollatorForSeq2Seq if by_token else transformers.DataCollatorWithPadding)(tokenizer())


def model_of(family, seed=0, **changes):
    import transformers

    name, sizes, _ = FAMILIES[family]
    kind = getattr(transformers, name)
    config = kind.config_class(vocab_size=VOCABULARY, use_cache=False, **sizes | changes)
    for key, value in config.to_dict().items():
        if ("drop" in key or "jitter" in key) and isinstance(value, float):
            setattr(config, key, 0.0)
    torch.manual_seed(seed)
    model = kind(config)
    # It would couple the examples of a batch.
    for layer in [layer for layer in model.modules() if isinstance(layer, torch.nn.BatchNorm2d)]:
        layer.eval().train = lambda _=True: None
    if "prompt" in family or "lora" in family:
        import peft

        prompt = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
        model = peft.get_peft_model(model, prompt if "prompt" in family else peft.LoraConfig("CAUSAL_LM", r=2))
    return model


def stock_class(family):
    import transformers

    if "sft" in family:
        import trl

        return trl.SFTTrainer
    return transformers.Seq2SeqTrainer if FAMILIES[family][2] == "pairs" else transformers.Trainer


def trainer_of(kind, family, folder, *, examples=None, model=None, extra=None, **options):
    import datasets
    import transformers

    data = FAMILIES[family][2]
    examples = examples or [example_of(data, number) for number in range(N)]
    settings = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no", "optim": "sgd"}
    settings |= {"per_device_train_batch_size": BATCH, "num_train_epochs": 1, "learning_rate": 0.1, "max_grad_norm": 0}
    settings |= {"bf16": False, "logging_strategy": "epoch"} | options
    parts = {"model": model or model_of(family), **(extra or {})}
    if "sft" in family:
        import trl

        prepared = {"dataset_kwargs": {"skip_prepare_dataset": True}, "max_length": None}
        arguments = trl.SFTConfig(str(folder), padding_free="packed" in family, **prepared, **settings)
        dataset = datasets.Dataset.from_list(examples)
        return kind(args=arguments, train_dataset=dataset, processing_class=tokenizer(), **parts)
    arguments = (transformers.Seq2SeqTrainingArguments if data == "pairs" else transformers.TrainingArguments)(
        str(folder), **settings
    )
    return kind(args=arguments, train_dataset=examples, data_collator=collator_for(data), **parts)


def on_our_batches(kind):
    """Return the stock Trainer ``kind``, with its first epoch in the order of ours."""
    import torch_erm as erm

    class Stock(kind):
        def _get_train_sampler(self, *_):
            size = self._train_batch_size * self.args.world_size
            batches = erm.AdaptiveShuffleSampler(len(self.train_dataset), size, seed=self.args.seed)
            return [index for batch in batches for index in batch]

    return Stock


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def movement(trainer):
    """Train, and return how the weights have moved, and the loss that was reported."""
    before = flat(trainer.model.parameters())
    loss = trainer.train().training_loss
    return flat(trainer.model.parameters()) - before, loss


def assert_as_stock(ours, stock, tolerance=1e-4):
    (moved, loss), (expected, expected_loss) = movement(ours), movement(stock)
    assert expected.norm() > 0
    assert (moved - expected).norm() <= tolerance * expected.norm()
    assert np.isclose(loss, expected_loss, rtol=tolerance, equal_nan=True)


def still_epochs(trainer, hard_score=None):
    """Run at a rate of 0, and return each epoch's mean gradient and logged loss. ``hard_score`` skews the visits."""
    import transformers

    gradients = []

    class Recorder(transformers.TrainerCallback):
        def on_epoch_begin(self, *_, **__):
            gradients.append([])
            if hard_score is not None and len(gradients) > 1:
                count = len(trainer.train_dataset)
                trainer.sampler.set_scores(range(count), np.repeat([1, hard_score], count // 2))

        def on_pre_optimizer_step(self, *_, **__):
            trained = [each for each in trainer.model.parameters() if each.requires_grad]
            gradients[-1].append(flat(torch.zeros_like(each) if each.grad is None else each.grad for each in trained))

    trainer.args.learning_rate = 0.0
    trainer.add_callback(Recorder())
    trainer.train()
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    return torch.stack([torch.stack(epoch).mean(0) for epoch in gradients]), torch.tensor(losses)


def join_as(rank, world_size):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": world_size, "LOCAL_WORLD_SIZE": world_size}
    os.environ.update({name: str(value) for name, value in place.items()}, MASTER_ADDR="127.0.0.1")
