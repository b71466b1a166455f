"""The steps of the default method, as settings. They stand apart because they need no PyTorch."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Repair:
    """Which steps follow the least-squares refit. All are on, except in the ablation study.

    As the `method` of a study, it runs "refit" without the steps that are False.

    Args:
        relax: Lower the propensity penalty while the weights stay even.
        borrow: Let a thin term's outcome model borrow rows from the whole arm.
        correct: Take the variance from the real outcome weights and unbiased residuals.
        student: Take critical values from Student's t.
        sweep: Adjust, by one regression an arm, for controls too weak to be selected.

    Example:
        >>> methods = {"all steps": {}, "no sweep": {"method": Repair(sweep=False)}}
    """

    relax: bool = True
    borrow: bool = True
    correct: bool = True
    student: bool = True
    sweep: bool = True
