"""Cut a flower out of a photograph, from a few strokes and its share of the area.

The photograph comes with scikit-learn, under CC BY 2.0; `load_sample_images().DESCR` credits it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

from skmbo import AllenCahnClassifier

image = load_sample_image("flower.jpg")[::3, ::3] / 255
height, width, _ = image.shape
places = np.indices((height, width)).reshape(2, -1).T / width
X = np.c_[image.reshape(-1, 3), places]

strokes = np.full((height, width), -1)
strokes[75, 70:135] = 1
strokes[15:125, 20] = strokes[15:125, 190] = strokes[135, 40:170] = 0

model = AllenCahnClassifier(class_prior={0: 0.795, 1: 0.205}).fit(X, strokes.ravel())
flower = model.state_[:, 1].reshape(height, width, 1)
print(f"The flower takes {flower.mean():.1%} of the picture")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.imshow(image)
for label, color in enumerate(["#56B4E9", "black"]):
    left.scatter(*np.nonzero(strokes == label)[::-1], s=4, color=color)
right.imshow(np.clip(flower * image + (1 - flower), 0, 1))
left.set(title="Four strokes", xticks=[], yticks=[])
right.set(title="The flower, at the given area", xticks=[], yticks=[])
figure.savefig("photograph.png")
