"""Is a varying coefficient zero? Is it constant? Is it a straight line?

The tested curve is taken out of the fit, and the rest is refitted. The residual scores are then
summed against waves in the index, and the first k of those make a score statistic for each k on a
ladder from smooth to rough. The test takes the most surprising rung, and resampling repeats that
choice. So the tested curve's own smoothness does not enter, and the search over it is paid for.

`series` has the bases, `nulls` refits, `draws` resamples, and `verdicts` calls them in order.
"""

from .verdicts import EVERY_NULL, NULLS, RESAMPLES, Verdict, check_curves

__all__ = ["EVERY_NULL", "NULLS", "RESAMPLES", "Verdict", "check_curves"]
