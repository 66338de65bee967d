import counter
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

from namedmutex import NamedMutex

mutex = NamedMutex("counter")


def add(request):
    with mutex as got:
        counter.note(got)
        counter.add_one()
    return HttpResponse("done")


async def add_async(request):
    async with mutex as got:
        counter.note(got)
        await counter.add_one_async()
    return HttpResponse("done")


urlpatterns = [path("def-view", add), path("async-view", add_async)]

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"])
wsgi = get_wsgi_application()
asgi = get_asgi_application()
