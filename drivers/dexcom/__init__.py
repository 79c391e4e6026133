"""The Dexcom G4, G5 and G6 receiver on USB serial."""
