"""Two live nodes in one program: speech crosses the line, and a message crosses in its silences."""

import asyncio

import numpy as np

import vadmux


async def main() -> None:
    async with vadmux.answer("127.0.0.1:0") as far, vadmux.dial(far.address) as near:
        await near.wait_ready()
        heard = far.channels[0].heard()

        _, writer = await near.open_connection()
        writer.write(b"sent in the silences")
        writer.close()
        await near.channels[0].play(vadmux.load_recordings()[0].samples[: 3 * vadmux.SAMPLE_RATE])

        reader, _ = await far.accept()
        print((await reader.read()).decode())
        print(f"speech took {near.stats().line.speech_share:.0%} of the line")
    vadmux.write_wav("heard.wav", np.concatenate([block async for block in heard]))


asyncio.run(main())
