"""Files and stores, wherever they lie. It knows no fit."""
