"""Tune a causal language model to answer short sums with the number alone, from rewards.

pip install ".[language]"    # and peft, for --lora
torchrun --standalone --nproc_per_node=2 examples/short_sums.py --model NAME_OR_FOLDER

The model is never shown an answer. It completes prompts such as "12 + 5 =", and two functions score
what it writes. A quarter of the sums are held out.
"""

import argparse
import random
import re
import sys
from typing import Any

import torch
import torch.distributed as dist
from transformers import TrainingArguments

from torch_zodsgt.huggingface import ZeroOrderGTPolicyTrainer

NEW_TOKENS = 5


def sums(largest: int) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The training and the held-out sums. a + b and b + a are in the same part."""
    pairs = [(a, b) for a in range(largest + 1) for b in range(a + 1)]
    random.Random(0).shuffle(pairs)
    held_out = max(1, len(pairs) // 4)
    train, test = (
        [
            {"prompt": f"{a} + {b} =", "answer": str(a + b)}
            for pair in part
            for a, b in dict.fromkeys([pair, pair[::-1]])
        ]
        for part in (pairs[held_out:], pairs[:held_out])
    )
    return train, test


def number_and_rest(completion: str) -> tuple[str, str]:
    return re.fullmatch(r"(\d{0,3})(.*)", completion.strip(), re.DOTALL).groups()


def right_sum(completions: list[str], answer: list[str], **_: Any) -> list[float]:
    """1 if the text begins with the right number."""
    pairs = zip(completions, answer, strict=True)
    return [float(number_and_rest(text)[0] == right) for text, right in pairs]


def number_alone(completions: list[str], **_: Any) -> list[float]:
    """1 for a number and nothing else, and less the more follows. An empty text gets 0."""
    parts = map(number_and_rest, completions)
    return [1 / (1 + len(rest)) if number else 0.0 for number, rest in parts]


def main(options: argparse.Namespace) -> None:
    train, held_out = sums(options.largest)
    adapter = None
    if options.lora is not None:
        from peft import LoraConfig

        adapter = LoraConfig(task_type="CAUSAL_LM", target_modules=options.lora or None)
    trainer = ZeroOrderGTPolicyTrainer(
        options.model,
        [right_sum, number_alone],
        TrainingArguments(
            options.output,
            max_steps=options.steps,
            per_device_train_batch_size=32,
            per_device_eval_batch_size=32,
            logging_steps=10,
            eval_strategy="steps",
            eval_steps=20,
            save_steps=20,
            save_total_limit=1,
            seed=options.seed,
            use_cpu=not torch.cuda.is_available(),
        ),
        train_dataset=train,
        eval_dataset=held_out,
        generation_config={"max_new_tokens": NEW_TOKENS},
        peft_config=adapter,
    )
    before = trainer.evaluate()["eval_reward"]
    trainer.train(resume_from_checkpoint=options.resume)
    trainer.save_model()
    after = trainer.predict(held_out)
    if trainer.is_world_process_zero():
        for row, completion in list(zip(held_out, after.predictions, strict=True))[:10:2]:
            print(row["prompt"], repr(completion))
        reward = after.metrics["test_reward"]
        print(f"held-out reward: {before:.2f} -> {reward:.2f} of 2; saved to {options.output}")


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument(
        "--lora", nargs="*", metavar="LAYER", help="train an adapter, by default on peft's layers"
    )
    parser.add_argument("--largest", type=int, default=19, help="of the numbers that are added")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", default="tuned_on_sums", help="a folder, for from_pretrained")
    parser.add_argument("--resume", action="store_true", help="from the checkpoint in --output")
    options = parser.parse_args(arguments)
    if not 1 <= options.largest < 500:
        parser.error("--largest must be between 1 and 499")
    return options


if __name__ == "__main__":
    try:
        main(parse())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
