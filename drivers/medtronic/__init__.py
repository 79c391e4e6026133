"""Medtronic 5xx and 7xx pumps, through a radio stick that runs subg_rfspy."""
