"""Edit the bundled model's own samples in each way, and write the picture of docs/editing.md.

python examples/editing.py editing.png
"""

import sys
from functools import partial
from typing import Any

import torch
from diffusers import DDIMScheduler

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers._display import grid, save_picture

CLASSES = ["automobile", "horse", "ship", "truck"]
CAPTIONS = ["image", "strength 0.3", "mask", "inpainted", "mask", "outpainted", "inverted, back"]

pipe = FlickerDDPMPipeline.from_bundled()
call: Any = partial(pipe, num_inference_steps=30, output_type="pt", generator=torch.Generator().manual_seed(0))
guided = partial(call, class_labels=CLASSES, guidance_scale=2)
images = guided(num_inference_steps=10).images

columns = [images, guided(image=images, strength=0.3).images]
centre, right = torch.zeros(2, 32, 32)
centre[10:24, 10:24] = right[:, 16:] = 1
for mask in (centre, right):
    columns += [images.lerp(torch.tensor(0.5), mask), guided(image=images, mask_image=mask).images]

pipe.scheduler = DDIMScheduler.from_config(pipe.scheduler.config)
latents = pipe.invert(images, num_inference_steps=30)
columns.append(call(latents=latents).images)
print(f"RMS error of the round trip: {(columns[-1] - images).square().mean().sqrt():.4f}")

angles = torch.linspace(0, torch.pi / 2, len(CAPTIONS)).view(-1, 1, 1, 1)
between = call(latents=angles.cos() * latents[0] + angles.sin() * latents[2]).images

tiles = torch.cat([torch.stack(columns, dim=1).flatten(0, 1), between])
captions = CAPTIONS * len(CLASSES) + [f"{round(angle)}°" for angle in angles.rad2deg().flatten().tolist()]
save_picture(grid(2 * tiles - 1, len(CAPTIONS), least_side=96, gap=4, captions=captions), sys.argv[1], "example")
