"""The calls made for people: labels in, labelled results and sentences out."""
