"""Expected survival, from a rate table or a Cox fit."""
