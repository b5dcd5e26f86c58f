"""The default method on a loss with kinks: quantile and Huber regression. Internal.

Away from its kinks such a loss is exactly linear or quadratic, so a row that is far from them can be folded
into a few sums with no error (Portnoy and Koenker 1997). The rows near a kink are kept, with a random sample
of the others. While no folded row crosses a kink, the estimate is the batch fit. When some do, as on sorted
rows, the sample corrects the sums and measures the error that is left.
"""
