"""A streaminfer model where river expects one of its own: scored as it learns, with intervals at the end."""

from river import compose, datasets, evaluate, metrics

import streaminfer as si

model = si.LogisticRegression()
pipeline = compose.Discard("ip_in_url") | model
print(evaluate.progressive_val_score(datasets.Phishing(), pipeline, metrics.Accuracy() + metrics.ROCAUC()))
print(model.snapshot())
