"""What a posterior says of new subjects, and of the frailty."""
