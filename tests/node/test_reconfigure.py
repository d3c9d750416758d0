"""Settings that change while a node runs."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

import vadmux
from testbed.sounds import noise
from tests.sip.rig import PEER, Rig, authorization
from tests.support import run
from vadmux.api.reconfigure import reconfigure
from vadmux.sip.flow import Flow


class Nobody(vadmux.Policy):
    def choose(self, demand):
        return []


@pytest.mark.slow
@pytest.mark.parametrize("line", [{"bearers": 2}, {"line_kbps": 200}])
def test_a_new_policy_and_wait_act_on_the_speech_that_follows(line):
    options = {"talkers": 3, "voice": vadmux.VoiceSettings("always")} | line

    async def scenario():
        async with vadmux.answer(0, **options) as far, vadmux.dial(far.address, **options) as near:
            await asyncio.gather(near.wait_ready(), far.wait_ready())
            sent, delay_frames = [], near.terminal.delay_frames
            near.watch(lambda event: hasattr(event, "line") and sent.append(event.frames_by_channel()[1][0]))

            async def frames_carried():
                sent.clear()
                await near.channels[0].play(noise(0.5, -20).astype(np.float32))
                return sum(sent)

            changed = await reconfigure(near, {"policy": f"{__name__}:Nobody", "max_wait_ms": 0})
            assert (changed, await frames_carried()) == (["policy"], 0)
            with pytest.raises(vadmux.VadmuxError):
                await reconfigure(near, {"policy": "faintest", "max_wait_ms": -1})
            assert await frames_carried() == 0
            await reconfigure(near, {"policy": "faintest", "max_wait_ms": 120})
            assert await frames_carried() > 150
            assert near.terminal.delay_frames == delay_frames + 60

    run(scenario)


def change(rig, **settings):
    rig.agent.reconfigure(replace(rig.agent._context.settings, **settings))


def test_a_registration_moves_with_the_peer():
    rig = Rig(user="trunk")
    rig.agent.start()
    rig.phone().respond(rig.take("REGISTER"), 200)
    change(rig, allow=["127.0.0.9"])
    rig.take()
    change(rig, peer=(other := PEER._replace(port=PEER.port + 2)).address)
    assert [(each.address, each["Expires"]) for each in rig.sent] == [(PEER, "0"), (other, "120")]


def test_a_phone_whose_password_has_changed_is_unregistered_and_a_new_user_gets_in():
    def register(user, password):
        phone = rig.phone(Flow("127.0.0.7", 5000 + int(user)), user)
        phone.request("REGISTER")
        challenge, uri = rig.take(401), phone.sent.split()[1].decode()
        phone.request("REGISTER", authorization(challenge, "REGISTER", uri, user, password))
        status, rig.sent = rig.sent[-1].kind, []
        rig.wait(1)
        return status

    rig = Rig(users={"201": "one", "202": "two"})
    assert (register("201", "one"), register("202", "two")) == (200, 200)
    change(rig, users={"201": "one", "202": "new", "203": "three"})
    assert [bool(rig.agent.registrar.phones_of(user)) for user in ("201", "202")] == [True, False]
    assert register("203", "three") == 200
