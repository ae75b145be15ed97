"""The feedback rule that holds a loss at its limit. `docs/priority.md` explains it.

It sees only the losses' values, so it needs nothing from the trainer. Entry i of each tensor belongs to level i: loss
i, its limit, and the weight of loss i + 1. Every branch is a `torch.where`: nothing is read back from the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The constants were fitted together, on a few hundred small networks with twelve kinds of outer loss.
# The averages span this share of the calls so far, so they forget a large first loss and grow quieter with time.
WINDOW, LEAST_WINDOW = 0.05, 1.5
# The trend is measured over this many windows.
LAG = 3.0
# Until this share of the run the losses show no usable trend, and the weight is a guess.
WARM_UP = 0.24
# The guess is a work of these shares of the gap and of the noise. The gap counts up to this share of the headroom.
GUESS_GAP, GUESS_NOISE, MOST_GAP = 0.2, 0.6, 0.5
# The work never falls below this share of the gap, from where it can recover in time.
LEAST_WORK = 0.07
# At most this multiple of the first loss. Beyond it the outer loss gains little, and plain SGD diverges.
MOST_WORK = 30.0
# The unit of the error is this share of the work, or of the headroom if that is less.
WORK_RESPONSE, HEADROOM_RESPONSE = 0.055, 0.15
# A loss is expected to keep up this share of its present fall. The power allows for a falling learning rate.
TREND, TREND_POWER = 0.53, 1.7
# A forecast is unsure by this share of the fall that it counts on, and ends at most so many responses below the limit.
DOUBT, FARTHEST_FORECAST = 0.08, 3.0
# Early on, a loss may be too high by this multiple of its noise: a lower learning rate will take that away.
GRACE, GRACE_POWER = 0.8, 4
# The aim lies this many responses below the limit.
MARGIN = 0.03
# log(weight) gathers INTEGRAL·error / (calls + PATIENCE·planned calls), and has PROPORTIONAL·error on top.
INTEGRAL, PATIENCE, PROPORTIONAL = 4.0, 0.4, 0.36
# The error is bounded, since the losses answer with a delay.
MOST_FALL, MOST_RISE = 2.5, 8.0
# Steps are unstable when both losses leap by this multiple of their noise while the weight rises at full speed.
# The weight then stays this many times lower.
LEAP, RETREAT = 6.0, 5.0
# A run of unknown length is paced like one of this many calls, and then goes on.
ASSUMED_CALLS = 500
# A difference counts as real from this many standard errors.
SIGNIFICANT = 3.0
# A miss of up to this many responses is the steering's error. A limit that is out of reach leaves no work to respond.
NEAR_MISS = 5.0
# A limit counts as met while the average is at most this share of it above. No loss can widen that.
MET_MARGIN = 0.01
# The weight has collapsed when the weighted outer loss is less than this share of the miss.
COLLAPSED = 0.1

_TINY = 1e-300


class Memory(NamedTuple):
    calls: Tensor  # with finite losses
    weight: Tensor
    gathered: Tensor  # the weight without its proportional part
    guess: Tensor  # the warm-up's weight for each unit of work
    unstable: Tensor  # the last weight at which the steps turned unstable, or zero
    first: Tensor  # the scale of the inner loss at the first call
    last: Tensor  # the inner loss
    inner: Tensor  # its moving average
    lagging: Tensor  # the moving average of that
    least: Tensor  # the average's lowest value, or zero
    noise: Tensor  # the inner loss's mean change between calls
    gap: Tensor  # its mean distance from the limit
    outer: Tensor  # the next loss's moving average
    outer_last: Tensor
    outer_noise: Tensor
    outer_first: Tensor
    outer_least: Tensor
    outer_most: Tensor

    @property
    def window(self) -> Tensor:
        return (WINDOW * self.calls).clamp(min=LEAST_WINDOW)

    @property
    def lag(self) -> Tensor:
        return (LAG * WINDOW * self.calls).clamp(min=LEAST_WINDOW)

    @property
    def fall(self) -> Tensor:
        """Of the inner loss in one call."""
        return (self.lagging - self.inner).clamp(min=0) / self.lag

    @property
    def outer_range(self) -> Tensor:
        """It never shrinks, so an outer loss that nears zero does not feed back on its own weight."""
        return self.outer_most - self.outer_least

    @property
    def outer_size(self) -> Tensor:
        return self.outer_range.maximum(self.outer.abs())

    def headroom(self, limits: Tensor) -> Tensor:
        """The most that the outer loss could cost: the limit itself, for a loss that stays above zero."""
        return limits.abs().maximum(-2 * self.least)

    def response(self, limits: Tensor) -> Tensor:
        """The work is what the weighted outer loss has moved by, in the inner loss's units."""
        work = self.gathered * self.outer_range
        return (WORK_RESPONSE * work).minimum(HEADROOM_RESPONSE * self.headroom(limits))

    def excess(self, limits: Tensor) -> Tensor:
        """How far the loss is above its limit, beyond what the average's noise and delay explain."""
        return self.inner - self.fall * self.window - limits - SIGNIFICANT * self.noise / (2 * self.window).sqrt()

    def miss(self, limits: Tensor) -> Tensor:
        """How far the average is above its limit and the margin, with no credit for noise or delay."""
        return self.inner - limits - MET_MARGIN * limits.abs()

    def is_out_of_reach(self, limits: Tensor, total_steps: int | None) -> Tensor:
        # A run with no planned end may yet fall for as long again.
        to_come = 0.0 if total_steps else self.fall * self.calls
        has_collapsed = self.weight * self.outer_size < COLLAPSED * (self.miss(limits) - to_come)
        return has_collapsed | (self.excess(limits) > NEAR_MISS * self.response(limits) + to_come)

    def is_from_calls(self) -> bool:
        """Whether `steer` can have left these values. Memory that was never written is most unlikely to pass."""
        sizes = self.weight, self.gathered, self.guess, self.first, self.noise, self.gap, self.outer_noise
        counted = (self.calls == self.calls[0].round()) & (self.calls >= 1) & (self.calls < 2**53)
        ordered = (self.outer_least <= self.outer_first) & (self.outer_first <= self.outer_most)
        sound = counted & ordered & (self.least <= self.inner.clamp(max=0)) & (torch.stack(sizes) >= 0)
        return bool(sound.all() & torch.stack(self).isfinite().all())


def steer(memory: Memory, losses: Tensor, limits: Tensor, total_steps: int | None) -> Memory:
    """The memory after one more call, whose losses must be finite."""
    inner, outer = losses[:-1], losses[1:]
    memory = _remember(_note_instability(memory, inner, outer), inner, outer, limits)
    planned = total_steps or ASSUMED_CALLS
    warm_up = max(WARM_UP * planned, 2.0)
    is_warm, remaining = memory.calls > warm_up, (1 - memory.calls / planned).clamp(min=0)

    guess = torch.where(is_warm, memory.guess, _guess(memory, memory.calls / warm_up))
    first_work = GUESS_GAP * memory.gap.minimum(MOST_GAP * memory.headroom(limits)) + GUESS_NOISE * memory.noise

    error = torch.where(is_warm, _error(memory, limits, remaining, planned), 0.0)
    steered = memory.gathered * (INTEGRAL * error / (memory.calls + PATIENCE * planned)).exp()
    # Above the limit the floor goes by the end, which leaves the inner loss alone where the limit is out of reach.
    fading = remaining if total_steps else (warm_up / memory.calls).square()
    floor = _over(LEAST_WORK * memory.gap, memory.outer_size) * torch.where(error > 0, 1.0, fading)

    # The ceiling follows this call's outer loss, so that it cuts the weight at once when the steps turn unstable.
    height = (outer - memory.outer_least).maximum(memory.outer_first.abs())
    ceiling = _over(MOST_WORK * memory.first, height.where(height > 0, memory.outer_size))
    ceiling = torch.where(memory.unstable > 0, ceiling.minimum(memory.unstable / RETREAT), ceiling)
    gathered = torch.where(is_warm, steered.maximum(floor), guess * first_work).minimum(ceiling)
    weight = (gathered * (PROPORTIONAL * error).exp()).minimum(ceiling)
    return memory._replace(weight=weight, gathered=gathered, guess=guess)


def _over(amount: Tensor, size: Tensor) -> Tensor:
    """An outer loss that has always been zero gives no scale, and gets no weight until it moves."""
    return torch.where(size > 0, amount / size, 0.0)


def _note_instability(memory: Memory, inner: Tensor, outer: Tensor) -> Memory:
    """Under a loose limit nothing else stops the weight, and with plain SGD it acts as a learning rate."""
    is_racing = memory.weight > math.exp(PROPORTIONAL * MOST_RISE / 2) * memory.gathered
    # With several limits, the last loss's pull alone can raise all the others.
    leaps = (inner - memory.last > LEAP * memory.noise) & (outer - memory.outer_last > LEAP * memory.outer_noise).all()
    return memory._replace(unstable=torch.where(is_racing & leaps, memory.weight, memory.unstable))


def _remember(memory: Memory, inner: Tensor, outer: Tensor, limits: Tensor) -> Memory:
    is_first = memory.calls == 0
    memory = memory._replace(calls=memory.calls + 1)
    rate, slow_rate = (torch.where(is_first, 1.0, span.reciprocal()) for span in (memory.window, memory.lag))
    smooth_inner, smooth_outer = memory.inner.lerp(inner, rate), memory.outer.lerp(outer, rate)
    return memory._replace(
        first=torch.where(is_first, inner.abs() + limits.abs(), memory.first),
        last=inner,
        inner=smooth_inner,
        lagging=memory.lagging.lerp(smooth_inner, slow_rate),
        least=memory.least.minimum(smooth_inner),
        noise=torch.where(is_first, 0.0, memory.noise.lerp((inner - memory.last).abs(), rate)),
        gap=memory.gap.lerp((inner - limits).abs(), rate),
        outer=smooth_outer,
        outer_last=outer,
        outer_noise=torch.where(is_first, 0.0, memory.outer_noise.lerp((outer - memory.outer_last).abs(), rate)),
        outer_first=torch.where(is_first, outer, memory.outer_first),
        outer_least=torch.where(is_first, outer, memory.outer_least.minimum(smooth_outer)),
        outer_most=torch.where(is_first, outer, memory.outer_most.maximum(smooth_outer)),
    )


def _guess(memory: Memory, progress: Tensor) -> Tensor:
    """One over the outer loss's size, faded in over the first third of the warm-up."""
    rise, fall = memory.outer_most - memory.outer_first, memory.outer_first - memory.outer_least
    # A drift from the start is tiny at first, and a weight to match would pin the model there. So expect it to grow.
    guess = _over((3 * progress).clamp(max=1).square(), memory.outer_size + rise * (progress**-3 - 1))
    # A loss with no floor grows in size because the weight works. That is no reason to lower the weight.
    return torch.where((memory.outer < memory.outer_first) & (fall > rise), guess.maximum(memory.guess), guess)


def _error(memory: Memory, limits: Tensor, remaining: Tensor, planned: int) -> Tensor:
    """How far the loss is expected to end below its limit, in responses, made smaller as far as that is unsure."""
    response = memory.response(limits)
    expected = TREND * memory.fall * planned * remaining**TREND_POWER
    expected = expected.minimum((memory.inner - limits).clamp(min=0) + FARTHEST_FORECAST * response)
    aim = limits - MARGIN * response + GRACE * memory.noise * remaining**GRACE_POWER
    unit = response + DOUBT * expected + SIGNIFICANT * memory.noise / memory.calls.sqrt()
    return ((aim - memory.inner + expected) / (unit + _TINY)).clamp(-MOST_FALL, MOST_RISE)


def coefficients(memory: Memory) -> Tensor:
    """The weight of each loss after the first, in the sum."""
    if len(memory.weight) == 1:
        return memory.weight
    # A level shares its pull with the levels below it, so that their steering does not upset the levels above.
    sizes = memory.outer_size
    passed_on = memory.weight[1:] * sizes[1:] / (sizes[:-1] + _TINY)
    return (memory.weight / (1 + torch.cat([passed_on, passed_on.new_zeros(1)]))).cumprod(0)
