// The alarm's sound, and a notice while the browser does not allow it. A page calls soundAlarm(true or false).
"use strict";

const soundAlarm = (() => {
  const BEEPS_S = [0, 0.25, 0.5, 1.0, 1.25];
  const BEEP_S = 0.16;
  const ROUND_S = 4;
  const PITCH_HZ = 880;
  const notice = document.getElementById("sound-blocked");
  const audio = new AudioContext();
  let playing = null;

  // One looped buffer, as a tab in the background may run its timers only once a minute.
  const round = audio.createBuffer(1, ROUND_S * audio.sampleRate, audio.sampleRate);
  const beep = Float32Array.from({ length: BEEP_S * audio.sampleRate }, (_, n) => {
    const timeS = n / audio.sampleRate;
    return Math.sin(2 * Math.PI * PITCH_HZ * timeS) * Math.sqrt(Math.sin((Math.PI * timeS) / BEEP_S));
  });
  for (const startS of BEEPS_S) round.copyToChannel(beep, 0, Math.round(startS * audio.sampleRate));

  function play(loop) {
    const source = new AudioBufferSourceNode(audio, { buffer: round, loop });
    source.connect(audio.destination);
    source.start();
    return source;
  }

  const showState = () => (notice.hidden = audio.state === "running");
  audio.addEventListener("statechange", showState);
  setTimeout(showState, 500); // even where it is allowed, it takes a moment to start
  for (const gesture of ["click", "keydown"]) addEventListener(gesture, () => audio.resume());
  // So that the person hears whether the volume is up.
  notice.querySelector("button").addEventListener("click", () => playing || play(false).stop(audio.currentTime + BEEP_S));
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // or an iPhone's silent switch mutes it

  return (isDue) => {
    if (isDue) {
      playing ??= play(true);
    } else {
      playing?.stop();
      playing = null;
    }
  };
})();
