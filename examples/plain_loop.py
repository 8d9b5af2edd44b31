"""An ordinary diffusers training loop. The scheduler line is all that makes it a Flicker one.

python examples/plain_loop.py 300 out
"""

import sys

import torch
from diffusers import UNet2DModel

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler
from flicker_diffusers.data import load_images

updates = int(sys.argv[1])
output_dir = sys.argv[2]
dataset = load_images("dead-leaves", resolution=8)
unet = UNet2DModel(
    sample_size=8,
    block_out_channels=(16, 32),
    down_block_types=("DownBlock2D", "DownBlock2D"),
    up_block_types=("UpBlock2D", "UpBlock2D"),
    layers_per_block=1,
    norm_num_groups=1,
)
optimizer = torch.optim.AdamW(unet.parameters(), lr=2e-3)

scheduler = FlickerDDPMScheduler(predict_white_noise=True)  # in place of DDPMScheduler()

for _update in range(updates):
    clean, _labels = dataset.read(torch.randint(len(dataset), (32,)).tolist())
    noise = torch.randn_like(clean)
    timesteps = torch.randint(scheduler.config.num_train_timesteps, (len(clean),))
    output = unet(scheduler.add_noise(clean, noise, timesteps), timesteps).sample
    loss = torch.nn.functional.mse_loss(output, noise)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

FlickerDDPMPipeline(unet.eval(), scheduler).save_pretrained(output_dir)
