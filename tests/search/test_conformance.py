from sojourn.testing import check_model


def test_the_search_model_does_what_every_model_must(client):
    # Options alone: the simulation's only categorical column is `product`, which the markets would have to list too.
    # They have no price, so distance stands in for one.
    settings = {
        "input": {"options": {"path": "options", "columns": {"price": "distance"}}},
        "spec": {"utility": "price + C(product)", "cost": "distance", "weight": 0.5},
    }
    check_model("search", size=50, settings=settings, client=client)
