"""The named scenarios. The judge watches every one; each also checks what is particular to it."""
