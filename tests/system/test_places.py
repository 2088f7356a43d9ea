from trainrouterd.system.places import Place, Places


class Service:
    def __init__(self, most):
        self.places, self.ended = Places(most), []

    def come(self, name, *, busy=False, known=False):
        """The first letter of its name is its client."""
        place = Place(name[0], lambda: self.ended.append(name))
        if not self.places.admit(place):
            return None
        self.places.note_use(place, is_busy=busy, is_known=known)
        return place


def test_the_client_with_the_most_gives_up_its_longest_idle():
    service = Service(4)
    _, first, *_ = map(service.come, ["b1", "a1", "a2", "a3"])
    service.places.note_use(first, is_busy=False)
    assert service.come("c1") and service.come("a4")
    assert service.ended == ["a2", "a3"]


def test_a_place_in_use_goes_only_to_a_client_with_fewer():
    service = Service(4)
    assert all(service.come(f"a{n}", busy=True) for n in range(4))
    assert not service.come("a4")
    assert [bool(service.come(f"b{n}", busy=True)) for n in range(3)] == [True, True, False]
    assert service.ended == ["a0", "a1"]


def test_strangers_at_many_addresses_do_not_displace_a_known_client():
    service = Service(10)
    for n in range(6):
        service.come(f"A{n}", known=True)
    assert all(map(service.come, "abcdefghij"))
    assert service.ended == list("abcdef")


def test_a_place_that_is_given_back_is_free_once():
    service = Service(1)
    place = service.come("a", busy=True)
    assert [service.places.release(place) for _ in range(2)] == [True, False]
    assert service.come("b", busy=True) and not service.come("c")
