"""The one LSTR iteration, which every front end drives."""
