// The microphone and the loudspeaker: over WebRTC, or as PCM on the console's WebSocket.

import { ERROR_SHOWN_MS } from "./dom.js";

const LINE_RATE = 12000;
const CONNECT_MS = 6000;
const LEAD_S = 0.08;
const MOST_LEAD_S = 0.4;
const MOST_UNSENT_BYTES = 32000;
const MICROPHONE_FAULTS = {
  NotAllowedError: "the browser was not allowed to use it",
  NotFoundError: "this device has none",
  NotReadableError: "another program is using it",
};

export class Voice {
  talking = false;
  listening = false;
  talker = 0;
  transport = "webrtc";
  stun = null;
  socket = null;
  #note = "";
  #noteUntil = 0;
  #microphone = null;
  #call = null;
  #capture = null;
  #player = null;
  #playAt = 0;
  #changes = Promise.resolve();

  constructor(speaker, onChange) {
    this.speaker = speaker;
    this.onChange = onChange;
  }

  // `silent` says why the listener has nothing to hear, if that is so.
  describe(onTrunk, silent) {
    const note = performance.now() < this.#noteUntil ? this.#note : "";
    if (!this.talking && !this.listening) {
      return note || "Talk sends your microphone down the line. Listen plays what comes out; use headphones for both.";
    }
    if (this.#call && this.#call.connectionState !== "connected") return "Connecting over WebRTC…";
    const hears = this.listening && !silent;
    const doing = this.talking ? (hears ? "Talking and listening" : "Talking") : hears ? "Listening" : "Ready to listen";
    const whom = onTrunk ? ` ${this.talking ? "as" : "to"} talker ${this.talker}` : "";
    const way = this.transport === "webrtc" ? "WebRTC" : "the WebSocket";
    return [`${doing}${whom} over ${way}.`, this.listening && silent, note].filter(Boolean).join(" ");
  }

  // Changes wait for one another, because the browser may be asking about the microphone.
  change(wanted, note = "", noteMs = ERROR_SHOWN_MS) {
    this.#changes = this.#changes.then(async () => {
      Object.assign(this, wanted);
      this.#setNote(note, noteMs);
      try {
        await this.#apply();
      } catch (error) {
        console.warn(error);
        this.change({ talking: false, listening: false }, "The browser could not start its audio.");
      }
      this.onChange();
    });
  }

  async hear(message) {
    if (message.type === "answer") {
      // Timed from the answer, since a busy node may take long to load WebRTC.
      const call = this.#call;
      setTimeout(() => call?.connectionState === "connected" || this.#fallBack(call), CONNECT_MS);
      await call?.setRemoteDescription(message).catch(() => this.#fallBack(call));
    } else if (message.type === "busy") {
      this.change({ talking: false }, "Another tab is talking.");
    } else if (message.type === "error") {
      this.#fallBack(this.#call);
    }
  }

  play(pcm) {
    if (!this.#player) return;
    const now = this.#player.currentTime;
    if (this.#playAt > now + MOST_LEAD_S) return;
    if (this.#playAt < now) this.#playAt = Math.round((now + LEAD_S) * LINE_RATE) / LINE_RATE;
    const samples = Float32Array.from(new Int16Array(pcm), (sample) => sample / 32768);
    const buffer = new AudioBuffer({ length: samples.length, sampleRate: LINE_RATE });
    buffer.copyToChannel(samples, 0);
    const source = new AudioBufferSourceNode(this.#player, { buffer });
    source.connect(this.#player.destination);
    source.start(this.#playAt);
    this.#playAt += buffer.duration;
  }

  #setNote(note, noteMs = ERROR_SHOWN_MS) {
    this.#note = note;
    this.#noteUntil = performance.now() + noteMs;
  }

  #send(message) {
    if (this.socket?.readyState === WebSocket.OPEN) this.socket.send(JSON.stringify(message));
  }

  async #apply() {
    const overSocket = this.transport === "socket";
    await this.#useMicrophone(this.talking);
    await this.#useCall(!overSocket && (this.talking || this.listening));
    await this.#useCapture(overSocket && this.talking);
    this.#usePlayer(overSocket && this.listening);
    const rate = this.#capture?.sampleRate ?? LINE_RATE;
    this.#send({ type: "audio", talk: this.talking, listen: this.listening, rate, talker: this.talker });
  }

  async #useMicrophone(wanted) {
    if (!wanted) {
      this.#microphone?.getTracks().forEach((track) => track.stop());
      this.#microphone = null;
    } else if (!this.#microphone) {
      try {
        // The node's detector should hear the room as it is.
        const audio = { channelCount: 1, noiseSuppression: false, autoGainControl: false, echoCancellation: false };
        this.#microphone = await navigator.mediaDevices.getUserMedia({ audio });
      } catch (error) {
        this.talking = false;
        const why = navigator.mediaDevices ? MICROPHONE_FAULTS[error.name] : "browsers allow it only on localhost or HTTPS";
        this.#setNote(`No microphone: ${why ?? "the browser could not open it"}.`);
      }
    }
  }

  async #useCall(wanted) {
    if (wanted && !this.#call) {
      await this.#dial();
    } else if (!wanted && this.#call) {
      this.#call.close();
      this.#call = this.speaker.srcObject = null;
      this.#send({ type: "hang_up" });
    }
    await this.#call?.getSenders()[0].replaceTrack(this.#microphone?.getTracks()[0] ?? null);
  }

  async #dial() {
    const call = new RTCPeerConnection({ iceServers: this.stun ? [{ urls: `stun:${this.stun}` }] : [] });
    this.#call = call;
    call.addTransceiver("audio");
    call.ontrack = ({ track }) => (this.speaker.srcObject = new MediaStream([track]));
    call.onconnectionstatechange = () => (call.connectionState === "failed" ? this.#fallBack(call) : this.onChange());
    await call.setLocalDescription();
    if (this.stun) {
      await new Promise((gathered) => {
        call.onicecandidate = ({ candidate }) => candidate || gathered();
        setTimeout(gathered, CONNECT_MS / 3);
      });
    }
    this.#send({ type: "offer", sdp: call.localDescription.sdp });
  }

  #fallBack(call) {
    if (!call || call !== this.#call) return;
    const why = "WebRTC's UDP did not get through, as with Docker's bridge, an SSH tunnel or a firewall.";
    this.change({ transport: "socket" }, why, Infinity);
  }

  async #useCapture(wanted) {
    if (!wanted) {
      this.#capture?.close();
      this.#capture = null;
    } else if (!this.#capture) {
      this.#capture = new AudioContext();
      await this.#capture.audioWorklet.addModule("capture.js");
      const worklet = new AudioWorkletNode(this.#capture, "capture", { numberOfOutputs: 0 });
      worklet.port.onmessage = ({ data }) => {
        if (this.socket.readyState === WebSocket.OPEN && this.socket.bufferedAmount < MOST_UNSENT_BYTES) {
          this.socket.send(data);
        }
      };
      this.#capture.createMediaStreamSource(this.#microphone).connect(worklet);
    }
  }

  #usePlayer(wanted) {
    if (!wanted) {
      this.#player?.close();
      this.#player = null;
    } else if (!this.#player) {
      this.#player = new AudioContext({ sampleRate: LINE_RATE });
      this.#playAt = -1;
    }
  }
}
