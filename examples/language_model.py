"""Fine-tune a language model on labelled sentences, with the Hugging Face Trainer.

pip install ".[language]"    # and peft, for --trained lora
torchrun --standalone --nproc_per_node=2 examples/language_model.py train.tsv --dev dev.tsv

Each line of a file is sentence<TAB>label. The model gets a classification head; with --causal it
learns to complete "<sentence> It was" with the label's word instead.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import transformers
from sentences import read_sentences
from torch import Tensor, nn

from torch_zodsgt.estimators import Activation
from torch_zodsgt.huggingface import ZeroOrderGTTrainer

Examples = list[dict[str, Any]]
LONGEST_SENTENCE = 128  # tokens
NO_LABEL = -100
HEADS = ("last_layer", "head")
ESTIMATORS = {
    "two_point": "two_point",
    "one_sided": Activation(),
    "two_sided": Activation(two_sided=True),
}


class Classification:
    """The model has a head with one output for each label."""

    def __init__(self, name: str, words: list[str], tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self.model = transformers.AutoModelForSequenceClassification.from_pretrained(
            name, id2label=dict(enumerate(words)), pad_token_id=tokenizer.pad_token_id
        )
        self.collator = transformers.DataCollatorWithPadding(tokenizer)

    def encode(self, sentence: str, label: int) -> dict[str, Any]:
        tokens = self.tokenizer(sentence, truncation=True, max_length=LONGEST_SENTENCE)
        return {**tokens, "labels": label}

    def is_right(self, logits: Tensor, labels: Tensor) -> Tensor:
        return logits.argmax(-1) == labels


class Completion:
    """The model classifies by the word that it prefers as the next one."""

    def __init__(self, name: str, words: list[str], tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        tokens = [tokenizer.encode(f" {word}", add_special_tokens=False) for word in words]
        if any(len(token) != 1 or token == [tokenizer.unk_token_id] for token in tokens):
            raise ValueError(f"Each of the words {words} must be one token of {name}.")
        self.words = torch.tensor(tokens).flatten()
        self.model = transformers.AutoModelForCausalLM.from_pretrained(name)
        self.collator = transformers.DataCollatorForSeq2Seq(tokenizer)

    def encode(self, sentence: str, label: int) -> dict[str, Any]:
        prompt = self.tokenizer.encode(f"{sentence} . It was", add_special_tokens=False)
        prompt, word = prompt[-LONGEST_SENTENCE:], int(self.words[label])
        return {"input_ids": [*prompt, word], "labels": [NO_LABEL] * len(prompt) + [word]}

    def is_right(self, logits: Tensor, labels: Tensor) -> Tensor:
        wanted, place = labels.max(1)
        words = self.words.to(logits.device)
        return words[logits[torch.arange(len(labels)), place - 1][:, words].argmax(1)] == wanted


def load(options: argparse.Namespace) -> tuple[Classification | Completion, Examples, Examples]:
    """The task with its model, and the training and dev examples."""
    transformers.set_seed(options.seed)
    words = dict(pair.split("=", 1) for pair in options.words)
    train = read_sentences(options.train, list(words))
    train = [train[index] for index in torch.randperm(len(train))]
    held_out = 0 if options.dev else max(1, len(train) // 10)
    dev = read_sentences(options.dev, list(words)) if options.dev else train[:held_out]
    if len(train) == held_out:
        raise ValueError(f"{options.train} has too few sentences to hold some out. Give --dev.")

    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model, padding_side="right")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    kind = Completion if options.causal else Classification
    task = kind(options.model, list(words.values()), tokenizer)
    task.model = with_trained_part(task.model, options.trained, options.causal)
    dev = sorted(dev, key=lambda example: len(example[0]))  # so that little is padding
    return task, *([task.encode(*each) for each in part] for part in (train[held_out:], dev))


def with_trained_part(model: Any, part: str, is_causal: bool) -> nn.Module:
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0.0  # it costs time, and a short run has no time to overfit
    if part == "lora":
        from peft import LoraConfig, get_peft_model

        return get_peft_model(
            model,
            LoraConfig(
                task_type="CAUSAL_LM" if is_causal else "SEQ_CLS", target_modules="all-linear"
            ),
        )
    if part == "head":
        model.base_model.requires_grad_(False)
    if part == "last_layer":
        model.requires_grad_(False)
        [each for each in model.modules() if isinstance(each, nn.Linear)][-1].requires_grad_(True)
    return model


def training_arguments(options: argparse.Namespace, **changes: Any) -> Any:
    settings = {
        "output_dir": options.output,
        "num_train_epochs": options.epochs,
        "max_steps": options.steps,
        "per_device_train_batch_size": options.batch_size,
        "per_device_eval_batch_size": options.batch_size,
        "train_sampling_strategy": "group_by_length",
        "logging_steps": 25,
        "eval_strategy": "epoch",
        "save_strategy": "epoch",
        "save_total_limit": 1,
        "seed": options.seed,
        "use_cpu": not torch.cuda.is_available(),
    }
    if options.lr is not None:
        settings["learning_rate"] = options.lr
    return transformers.TrainingArguments(**settings | changes)


def trainer_inputs(task: Any, train: Examples, dev: Examples) -> dict[str, Any]:
    return {
        "model": task.model,
        "train_dataset": train,
        "eval_dataset": dev,
        "processing_class": task.tokenizer,
        "data_collator": task.collator,
        "preprocess_logits_for_metrics": task.is_right,
        "compute_metrics": lambda outcome: {"accuracy": float(outcome.predictions.mean())},
    }


def main(options: argparse.Namespace) -> None:
    trainer = ZeroOrderGTTrainer(
        args=training_arguments(options),
        optimizer_options={"estimator": ESTIMATORS[options.estimator]},
        **trainer_inputs(*load(options)),
    )
    trainer.train(resume_from_checkpoint=options.resume)
    trainer.save_model()
    if trainer.is_world_process_zero():
        scores = [each for each in trainer.state.log_history if "eval_accuracy" in each]
        print(f"dev accuracy: {scores[-1]['eval_accuracy']:.1%}; saved to {options.output}")


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", type=Path)
    parser.add_argument("--dev", type=Path, help="default: a tenth of the training file")
    parser.add_argument(
        "--words", nargs="+", default=["0=terrible", "1=great"], metavar="LABEL=WORD"
    )
    parser.add_argument("--model", default="distilbert/distilbert-base-uncased")
    parser.add_argument("--causal", action="store_true", help="predict the label's word")
    parser.add_argument(
        "--trained",
        choices=[*HEADS, "lora", "all"],
        help="default: last_layer; all with --causal",
    )
    parser.add_argument(
        "--estimator", choices=ESTIMATORS, help="default: two_sided in the head, else two_point"
    )
    parser.add_argument("--epochs", type=float, default=3)
    parser.add_argument("--steps", type=int, default=-1, help="instead of --epochs")
    parser.add_argument("--batch-size", type=int, default=16, help="of each process")
    parser.add_argument("--lr", type=float, help="default: what tune finds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", default="fine_tuned", help="a folder, for from_pretrained")
    parser.add_argument("--resume", action="store_true", help="from the last epoch in --output")
    options = parser.parse_args(arguments)
    if len(options.words) < 2 or not all("=" in pair for pair in options.words):
        parser.error("--words takes two or more LABEL=WORD, such as 0=terrible 1=great")
    if options.causal and options.trained in HEADS:
        parser.error("a causal model gets no head: use --trained lora or all")
    options.trained = options.trained or ("all" if options.causal else "last_layer")
    options.estimator = options.estimator or (
        "two_sided" if options.trained in HEADS else "two_point"
    )
    return options


if __name__ == "__main__":
    try:
        main(parse())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
