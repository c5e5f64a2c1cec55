"""Builds the manual as a site. scripts/docs runs it."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
