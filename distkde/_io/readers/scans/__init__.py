"""The formats of terrestrial scanners and robots: E57, PTX and PCD."""
